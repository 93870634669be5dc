"""Packs on disk and the index over them. Knows no HTTP."""
