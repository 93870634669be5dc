"""Background work that keeps stored packs few, small and sound."""
