"""Fuzzers for our own parsers: `python -m tests.protocol.fuzz [SECONDS]`, with the `fuzz` extra."""
