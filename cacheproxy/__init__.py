"""A regional cache for Git partial clones."""

__version__ = "0.2.0"
