"""Sizes and durations as people write them."""

import re

_SIZE = re.compile(r"(\d+(?:\.\d+)?|\.\d+) *(?:([kmgtp])(i?))?(?:b|bytes?)?")
_SPAN = re.compile(r"(\d+(?:\.\d+)?|\.\d+) *([a-z]*) *")
SECONDS = {
    name: seconds
    for names, seconds in [
        ("ms", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
    ]
    for name in names.split()
}


def _plain(text: str) -> str:
    return " ".join(text.lower().split())


def _number(text: str) -> float:
    """Enough digits would make it infinite, which no timer or counter takes."""
    if (value := float(text)) > 1e18:
        raise ValueError("the number is too large")
    return value


def parse_size(text: str) -> int:
    """`G` and `GB` are powers of 1000, `Gi` and `GiB` of 1024, as in Kubernetes."""
    match = _SIZE.fullmatch(_plain(text))
    if not match:
        raise ValueError("expected a size such as 50GiB or 500MB")
    number, prefix, binary = match.groups()
    power = "kmgtp".index(prefix) + 1 if prefix else 0
    return int(_number(number) * (1024 if binary else 1000) ** power)


def parse_duration(text: str) -> float:
    text = _plain(text)
    spans = _SPAN.findall(text)
    if len(spans) == 1 and text == spans[0][0]:
        return _number(text)
    if not spans or _SPAN.sub("", text) or any(unit not in SECONDS for _, unit in spans):
        raise ValueError("expected a duration such as 60, 90s, 5m or 1h30m")
    return sum(_number(number) * SECONDS[unit] for number, unit in spans)


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"
