"""The programs in shell/, as text for git's config.

They are plain sh, so that they need neither Python nor a place on PATH. Their variables' names
begin with _, since git's helpers would inherit a changed value of one that the user has exported.
"""

from functools import cache
from importlib.resources import files

# The config in which login.sh looks for a login.
_LOGIN_KEYS = r"^(http\.(.*\.)?extraheader|credential\.(.*\.)?helper|remote\..*\.url|url\..*)$"


@cache
def script(*names: str) -> str:
    """Those files in a row, without their comments and indentation."""
    folder = files(__package__) / "shell"
    texts = ((folder / f"{name}.sh").read_text(encoding="utf-8") for name in names)
    lines = (line.strip() for text in texts for line in text.splitlines())
    text = "".join(f"{line}\n" for line in lines if line and not line.startswith("#"))
    return f"_login_keys='{_LOGIN_KEYS}'\n" * ("$_login_keys" in text) + text
