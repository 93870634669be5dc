"""The settings in force, each with where it comes from."""

from collections.abc import Iterable, Iterator, Mapping

from cacheproxy.config.settings import GROUPS
from cacheproxy.config.sources import OPTIONS, PER_ORIGIN, Given, Sources

_WIDEST = 40  # a longer value pushes its own source aside, and no other

Row = tuple[str, str, str]


def effective_settings(sources: Sources) -> Iterator[str]:
    top = [name for name in OPTIONS if "origin" in sources.top or name not in PER_ORIGIN]
    sections = {
        group.title.capitalize(): list(
            _rows((name for name in top if OPTIONS[name].group is group), sources.top, sources)
        )
        for group in GROUPS
    }
    for number, table in enumerate(sources.origins, 1):
        sections[f"[[origins]] number {number}"] = list(_rows(PER_ORIGIN, table, sources))
    names = max(map(len, OPTIONS))
    values = min(_WIDEST, max(len(row[1]) for rows in sections.values() for row in rows))
    for heading, rows in sections.items():
        if rows:
            yield heading
        for name, value, source in rows:
            yield f"  {name:<{names}}  {value:<{values}}  {source}"


def _rows(names: Iterable[str], table: Mapping[str, Given], sources: Sources) -> Iterator[Row]:
    for name in names:
        option = OPTIONS[name]
        if option.is_secret and f"{name}_file" in table:
            yield name, "(hidden)", f"{name}_file"
        elif given := table.get(name):
            in_file = sources.file and given.place.startswith(f"{sources.file}: ")
            yield name, given.shown or "none", str(sources.file) if in_file else given.place
        else:
            yield name, option.default or "not set", "default"
