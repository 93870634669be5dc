"""The end-to-end harness. It knows the cache only as a process that speaks HTTP."""
