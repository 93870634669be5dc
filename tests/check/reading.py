"""What `check` printed."""

import re


def only(result, level: str = "fault") -> tuple[str, str]:
    """The one finding of this level, and its fix."""
    [found] = re.findall(rf"^  {level} +(.*)\n +fix: (.*)$", result.text, re.M)
    assert result.code == (level == "fault"), result.text
    return found


def is_clean(result) -> bool:
    return result.code == 0 and result.text.endswith("0 faults, 0 warnings.")
