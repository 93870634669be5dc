"""The settings table as a JSON Schema, for the Helm chart. `make schema` puts it there.

It takes every value that the server does.
"""

import json
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cacheproxy import units
from cacheproxy.config import values
from cacheproxy.config.settings import Option
from cacheproxy.config.sources import ALIASES, OPTIONS, ORIGIN_ALIASES, PER_ORIGIN

Schema = dict[str, Any]
_SCALARS = ["string", "number", "boolean"]
_NUMBER = r"[0-9]*\.?[0-9]+"
_NOTHING = r"[0.]+"


def config_schema() -> Schema:
    origin = _table(PER_ORIGIN, ORIGIN_ALIASES)
    # The server reads a key in any case and with hyphens, and here the chart passes those on.
    origin["patternProperties"] = {
        _whole(k.replace("_", "[_-]")): v for k, v in origin.pop("properties").items()
    }
    top = _table(OPTIONS, ALIASES)
    top["properties"]["origins"] = {"type": "array", "items": origin}
    return top


def _table(names: Iterable[str], aliases: Mapping[str, str]) -> Schema:
    keys = {name: name for name in names}
    keys |= {alias: name for alias, name in aliases.items() if name in keys}
    return {
        "type": "object",
        "additionalProperties": False,
        "properties": {
            key: {"$ref": f"#/definitions/setting.{name}"} for key, name in keys.items()
        },
    }


def _setting(option: Option) -> Schema:
    # Helm would show a pattern or "not", but it quotes a constant: so that says what is expected.
    one = {"if": _value(option.parse), "else": {"const": _expected(option)}}
    if option.repeatable:
        one = {"if": {"type": "array"}, "then": {"items": one}, "else": one}
    return {"description": option.help, **one}


def _expected(option: Option) -> str:
    """In the server's own words."""
    words = f"a single {option.metavar}"
    for wrong in ("", " \0 ?"):
        try:
            option.parse(wrong)
        except ValueError as error:
            words = str(error).removeprefix("expected ") if "expected " in str(error) else words
    if isinstance(option.parse, values.Size):
        return f"{words}, of at least {units.format_size(option.parse.least)}"
    return words + _BOUNDS.get(option.parse, "")


def _value(parse: Any) -> Schema:
    if isinstance(parse, values.Size):
        size = rf"{_NUMBER}\s*([kmgtp]i?)?(b|bytes?)?"
        return _number_or(size, "|".join(_too_small(parse.least)), minimum=parse.least)
    if isinstance(parse, values.Choice):
        return _text("|".join(parse.words))
    return _VALUES[parse]


def _whole(pattern: str) -> str:
    return rf"^\s*(?i:{pattern})\s*$"


def _text(pattern: str, *others: str, never: str = "") -> Schema:
    schema: Schema = {"type": ["string", *others], "pattern": _whole(pattern)}
    if never:
        schema["not"] = {"type": "string", "pattern": _whole(never)}
    return schema


def _number_or(pattern: str, never: str = "", **bounds: int) -> Schema:
    return _text(pattern, "number", never=never) | bounds


def _too_small(least: int) -> Iterable[str]:
    """By the whole part alone, so a fraction that is just too small is left to the server."""
    yield rf"{_NOTHING}\s*[a-z]*"
    for unit in ("", "k", "ki", "m", "mi"):
        limit, rest = divmod(least, units.parse_size(f"1{unit}"))
        if limit:
            number = rf"({_below(limit)})(\.[0-9]+)?" + f"|{limit}" * bool(rest)
            yield rf"0*({number})\s*{unit}(b|bytes?)?"


def _below(limit: int) -> str:
    digits = str(limit)
    as_long = (
        f"{digits[:place]}[0-{int(digit) - 1}][0-9]{{{len(digits) - place - 1}}}"
        for place, digit in enumerate(digits)
        if digit != "0"
    )
    return "|".join([f"[0-9]{{0,{len(digits) - 1}}}", *as_long])


_BOUNDS: dict[object, str] = {values.timeout: ", above 0", values.interval: ": 0, or at least 1s"}
_DURATION = rf"{_NUMBER}|({_NUMBER}\s*({'|'.join(units.SECONDS)})\s*)+"
_BASE_URL = r"https?://[^\s/@?#]+(/[^?#]*)?\??#?"
_PATH = _text(r"\S[\s\S]*", "number", "boolean")
_VALUES: dict[object, Schema] = {
    str: {"type": _SCALARS},
    units.parse_duration: _number_or(_DURATION, minimum=0),
    values.timeout: _number_or(_DURATION, rf"({_NOTHING}\s*[a-z]*\s*)+", exclusiveMinimum=0),
    values.interval: _number_or(
        _DURATION, r"0*\.0*[1-9][0-9]*\s*s?|0*[1-9][0-9]{0,2}\s*ms", minimum=0
    )
    | {"if": {"type": "number", "exclusiveMinimum": 0}, "then": {"minimum": 1}},
    values.count: _text("0[0_]*[1-9][0-9_]*|[1-9][0-9_]*", "integer") | {"minimum": 1},
    values.switch: _text("|".join(values.SWITCHES), "boolean", "integer")
    | {"minimum": 0, "maximum": 1},
    values.base_url: _text(_BASE_URL),
    values.origin_url: _text(_BASE_URL),  # the chart says in words what else is wrong
    values.proxy_url: _text(r"https?://[^\s/]+([/?#].*)?"),
    values.address: _text(r"((\[[0-9a-f:.]+\]|[^\s:/]*):)?[0-9]{1,5}", "integer"),
    values.network: _text(r"([0-9.]+|[0-9a-f.]*:[0-9a-f:.]*(%[^/]+)?)(/[0-9.]+)?"),
    values.host_rule: _text(
        r"(\[[0-9a-f:.]+\]|(\*\.)?[\w-]+(\.[\w-]+)*)(:[0-9]{1,5})?", "number", "boolean"
    ),
    values.prefix: _text(r"/*(\w[\w.-]*(/\w[\w.-]*)*)?/*", "number", "boolean") | {"minimum": 0},
    values.pattern: _text(r"[\s\S]*", "number", "boolean", never="/*"),
    values.warm_rule: _text(
        r"(/+[^:/]|[^:/\s])[^:]*(:[^:\s/][^:\s]*|:([^:\s/][^:\s]*)?:.+)?", "number", "boolean"
    ),
    values.user_name: _text("[!-9;-~]+", "number", "boolean"),
    values.header_name: _text(r"[\w-]+", "integer", "boolean"),
    values.secret: {"type": _SCALARS},
    values.path: _PATH,
    values.file: _PATH,
}


def updated(chart_schema: str) -> str:
    """The chart's values.schema.json, with its generated parts made anew."""
    schema = json.loads(chart_schema)
    schema["properties"]["config"] = config_schema()
    own = {k: v for k, v in schema["definitions"].items() if not k.startswith("setting.")}
    schema["definitions"] = own | {f"setting.{k}": _setting(v) for k, v in OPTIONS.items()}
    return _render(schema) + "\n"


def _render(value: Any, indent: str = "") -> str:
    """What fits on a line stays on one."""
    if len(flat := json.dumps(value)) + len(indent) <= 80 or not isinstance(value, dict):
        return flat
    inner = indent + "  "
    lines = (f"{inner}{json.dumps(key)}: {_render(each, inner)}" for key, each in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    file = Path(sys.argv[1])
    file.write_text(updated(file.read_text()))
