"""The programs in shell/, as text for git's config.

They are plain sh, and stand in the config itself, so that they need neither Python nor PATH.
"""

from importlib.resources import files


def script(*names: str) -> str:
    """Those files in a row, without their comments and indentation."""
    folder = files(__package__) / "shell"
    texts = ((folder / f"{name}.sh").read_text(encoding="utf-8") for name in names)
    lines = (line.strip() for text in texts for line in text.splitlines())
    return "".join(f"{line}\n" for line in lines if line and not line.startswith("#"))
