"""Fuzzers for our own parsers: `python -m tests.fuzz [SECONDS]`, with the `fuzz` extra."""
