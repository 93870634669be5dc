"""A stand-in for a distant Git host, shared by the demo, the benchmark and the tests."""


class DemoError(Exception):
    """A child process failed; the message is one line for the user."""
