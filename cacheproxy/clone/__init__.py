"""Clones and fetches: commits and trees from a local history, blobs from the store."""
