"""The git config that sends clients to caches, for `attach` to write and for a cache to serve."""
