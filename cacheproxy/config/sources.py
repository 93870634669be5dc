"""Reads settings from flags, variables and a file, and names the place of any mistake."""

import argparse
import codecs
import difflib
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from cacheproxy.config import values
from cacheproxy.config.settings import GROUPS, Option, OriginSettings, Settings
from cacheproxy.errors import UsageError

OPTIONS: dict[str, Option] = {
    each.name: each.metadata["option"] for each in fields(Settings) if each.metadata
}
PER_ORIGIN = [each.name for each in fields(OriginSettings)]
ALIASES = {f"{name}s": name for name, option in OPTIONS.items() if option.repeatable}
ALIASES["trusted_proxies"] = ALIASES.pop("trusted_proxys")
ORIGIN_ALIASES = ALIASES | {"url": "origin"}
_PREFIX = "CACHEPROXY_"
# Kubernetes sets these for any Service whose name starts with "cacheproxy".
_SERVICE_LINK = re.compile(r"\w*_(SERVICE_(HOST|PORT\w*)=|PORT_\d+_[A-Z]{3,4}\w*=|PORT=\w+://)")
_USERINFO = re.compile(r"[^/]*(//)?.*@")


class Given(NamedTuple):
    name: str
    value: object
    place: str  # a flag, a variable, or a file with its key

    @property
    def shown(self) -> str:
        if OPTIONS[self.name].is_secret:
            return "(hidden)"
        items = self.value if isinstance(self.value, list) else [self.value]
        texts = (str(each).lower() if isinstance(each, bool) else str(each) for each in items)
        is_url = self.name == "upstream_proxy"
        return ", ".join(_USERINFO.sub("…@", text) if is_url else text.strip() for text in texts)


@dataclass(frozen=True)
class Sources:
    """The value that wins for each setting, not yet parsed."""

    file: Path | None
    top: dict[str, Given]
    origins: list[dict[str, Given]]

    def settings(self) -> Settings:
        """Reads the secret files anew each time."""
        origins = tuple(OriginSettings(**_values(each)) for each in self.origins)
        settings = Settings(origins=origins, **_values(self.top))
        _check_origins(settings)
        if settings.tls_key and not settings.tls_cert:
            raise UsageError("tls_key is set without tls_cert")
        if settings.webhook_secret and not any(each.warm for each in settings.all_origins):
            raise UsageError("webhook_secret is set without warm, which lists what a push may warm")
        if not settings.cache_lfs and any(each.warm_lfs for each in settings.all_origins):
            raise UsageError("warm_lfs is set while cache_lfs is off")
        return settings


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings")
    groups = {group: parser.add_argument_group(group.title) for group in GROUPS}
    for name, option in OPTIONS.items():
        if option.is_secret:
            continue
        switch = option.parse is values.switch
        default = f" (default: {option.default})" if option.default else ""
        marks = " [repeatable]" * option.repeatable + " [restart]" * option.needs_restart
        groups[option.group].add_argument(
            _flag(name),
            metavar=option.metavar,
            action="append" if option.repeatable else "store",
            nargs="?" if switch else None,
            const="true" if switch else None,
            help=(option.help + default + marks).replace("%", "%%"),
        )


def load(flags: Mapping[str, object], environ: Mapping[str, str]) -> Settings:
    return read(flags, environ).settings()


def read(flags: Mapping[str, object], environ: Mapping[str, str]) -> Sources:
    name = flags.get("config") or environ.get(f"{_PREFIX}CONFIG")
    file = Path(str(name)) if name else None
    table = _read_toml(file) if file else {}
    origins = _origins(table.pop("origins", []), str(name))
    given = [
        *_from_table(table, str(name), OPTIONS, ALIASES),
        *_from_environment(environ),
        *_from_flags(flags),
    ]
    # Later sources win, so an overridden value need not be usable on this machine.
    return Sources(file, {each.name: each for each in given}, origins)


def read_secret(file: Path, place: str) -> str:
    try:
        if not (text := _decode(file.read_bytes()).strip()):
            raise UsageError(f"{place}: {file} is empty")
        return values.secret(text)
    except OSError as error:
        raise UsageError(f"{place}: {file}: {error.strerror}") from None
    except ValueError:
        raise UsageError(f"{place}: {file}: expected one line of printable ASCII") from None


def _values(given: Mapping[str, Given]) -> dict[str, Any]:
    found = {name: _parse(OPTIONS[name], value, place) for name, value, place in given.values()}
    for name, option in OPTIONS.items():
        if option.is_secret and (path := found.get(f"{name}_file")):
            found[name] = read_secret(path, f"{name}_file")
    return found


def _origins(tables: object, file: str) -> list[dict[str, Given]]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise UsageError(f"{file}: origins: expected [[origins]] tables")
    origins = []
    for number, table in enumerate(tables, 1):
        place = f"{file}: [[origins]] number {number}"
        found = {each.name: each for each in _from_table(table, place, PER_ORIGIN, ORIGIN_ALIASES)}
        if "origin" not in found:
            raise UsageError(f"{place}: origin is not set")
        origins.append(found)
    return origins


def _check_origins(settings: Settings) -> None:
    if not settings.all_origins:
        raise UsageError("origin is not set: try --origin https://git.example.com")
    for name in PER_ORIGIN:
        if getattr(settings, name) and not settings.origin:
            raise UsageError(f"{name} is set without origin; put it in an [[origins]] table")
    prefixes = [each.prefix for each in settings.all_origins]
    for each in settings.all_origins:
        if prefixes.count(each.prefix) > 1:
            raise UsageError(f"prefix: two origins are served under '/{each.prefix}'")
        if each.origin in (*each.parent, *each.sibling):
            raise UsageError(f"parent: {each.origin} is the origin, which is always asked last")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _from_flags(flags: Mapping[str, object]) -> Iterator[Given]:
    if "@" in str(flags.get("upstream_proxy")):
        raise UsageError(
            "--upstream-proxy: other users can read a command line; "
            f"put a URL with a password in {_PREFIX}UPSTREAM_PROXY"
        )
    for name in OPTIONS:
        if flags.get(name) is not None:
            yield Given(name, flags[name], _flag(name))


def _from_environment(environ: Mapping[str, str]) -> Iterator[Given]:
    for variable, value in environ.items():
        name = variable.removeprefix(_PREFIX).lower()
        if not variable.startswith(_PREFIX) or name == "config" or not value.strip():
            continue
        if (name := ALIASES.get(name, name)) in OPTIONS:
            many = OPTIONS[name].repeatable
            yield Given(name, value.replace(",", " ").split() if many else value, variable)
        elif not _SERVICE_LINK.match(f"{variable}={value}"):
            raise _unknown(variable, "the environment", (_PREFIX + n.upper() for n in OPTIONS))


def _from_table(
    table: Mapping[str, object], file: str, known: Collection[str], aliases: Mapping[str, str]
) -> Iterator[Given]:
    seen = set()
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        if (name := aliases.get(name, name)) not in known:
            if name in OPTIONS:
                raise UsageError(f"{file}: {key} belongs above the first [[origins]] table")
            raise _unknown(key, file, known)
        if name in seen:
            raise UsageError(f"{file}: {name} is set twice")
        seen.add(name)
        yield Given(name, value, f"{file}: {key}")


def _read_toml(file: Path) -> dict[str, Any]:
    try:
        text = _decode(file.read_bytes())
        return tomllib.loads(re.sub(r"\r+\n?", "\n", text).rstrip("\x1a"))
    except OSError as error:
        raise UsageError(f"{file}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{file}: line {line} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.splitlines()[int(place[1]) - 1 if place else -1 :]
        key = re.match(r"\s*([\w-]+)\s*=", lines[0]) if lines else None
        hint = f"; check {key[1]}: text needs quotes, single ones if it has a \\" if key else ""
        raise UsageError(f"{file}: {error}{hint}") from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig")


def _unknown(key: str, place: str, known: Iterable[str]) -> UsageError:
    close = difflib.get_close_matches(key, list(known), n=1, cutoff=0.7)
    hint = f"; did you mean {close[0]}?" if close else ""
    return UsageError(f"{place}: unknown setting {key!r}{hint}")


def _parse(option: Option, value: object, place: str) -> Any:
    if option.repeatable:
        items = value if isinstance(value, list) else [value]
        return tuple(_parse_one(option, item, place) for item in items)
    return _parse_one(option, value, place)


def _parse_one(option: Option, value: object, place: str) -> Any:
    if isinstance(value, list | dict):
        raise UsageError(f"{place}: expected a single {option.metavar}")
    text = str(value).strip()
    try:
        return option.parse(text)
    except (ValueError, OverflowError, OSError) as error:
        shown = "…" if option.is_secret else _USERINFO.sub("…@", text)
        raise UsageError(f"{place}: {shown!r}: {error}") from None
