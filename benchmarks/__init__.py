"""Measure the cache against its targets; see docs/benchmark-method.md."""
