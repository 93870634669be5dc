"""A regional cache for Git partial clones."""

__version__ = "0.1.0"
