"""`cacheproxy stats`: the status page's figures, for a terminal or a script."""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Iterator
from typing import Any

from cacheproxy.errors import BadReply, CacheproxyError, UsageError
from cacheproxy.units import format_size

_INTERVAL = 2.0
_CLEAR = "\x1b[H\x1b[2J"
_STATES = {"paused": "rate-limited", "untried": "no answer yet"}


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "stats",
        help="show a running cache's hit rate, disk use and upstreams",
        description="Show a running cache's hit rate, savings, disk use and upstreams.",
        allow_abbrev=False,
    )
    add_cache_url(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    parser.add_argument(
        "--watch", action="store_true", help=f"repeat every {_INTERVAL:.0f} s until interrupted"
    )
    parser.set_defaults(run=run, status_if_cut_off=0)


def add_cache_url(parser: argparse.ArgumentParser) -> None:
    cache = parser.add_mutually_exclusive_group(required=True)
    cache.add_argument("url", metavar="URL", nargs="?", help="the cache's base URL")
    cache.add_argument("--cache", metavar="URL", help="the same")


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client.address import without_secrets
    from cacheproxy.config.values import base_url

    given = args.url if args.cache is None else args.cache
    try:
        url = base_url(given)
    except ValueError as error:
        raise UsageError(f"{without_secrets(given)}: {error}") from None
    redraw = args.watch and not args.json and sys.stdout.isatty()
    # A first failure is most likely a wrong URL. Later ones are what one watches for.
    print(_CLEAR * redraw + _reading(url, args.json), flush=True)
    while args.watch:
        time.sleep(_INTERVAL)
        try:
            text = _reading(url, args.json)
        except CacheproxyError as error:
            print(f"cacheproxy: {error}", file=sys.stderr)
        else:
            print((_CLEAR if redraw else "" if args.json else "\n") + text, flush=True)
    return 0


def _reading(url: str, as_json: bool) -> str:
    from cacheproxy.client.api import call
    from cacheproxy.client.git import printable

    stats = call(url, "/-/stats")
    try:
        # Also for --json, so that another server's JSON does not pass for a cache's.
        text = "\n".join(map(printable, _lines(url, stats)))
    except (LookupError, TypeError, ValueError, ArithmeticError):
        raise BadReply(f"{url} is not a cache's base URL: /-/stats gave something else") from None
    encoding = sys.stdout.encoding
    return json.dumps(stats) if as_json else text.encode(encoding, "replace").decode(encoding)


def _lines(url: str, stats: Any) -> Iterator[str]:
    recent, total, store, timeline = (stats[k] for k in ("recent", "total", "store", "timeline"))
    name = f"{url} ({stats['region']})" if stats["region"] else url
    draining = ", shutting down" if stats["draining"] else ""
    yield f"{name}: cacheproxy {stats['version']}, up {_span(stats['uptime_seconds'])}{draining}"
    if stats.get("reload_failed"):
        yield "It has refused new settings or a new certificate: see reload_failed in its log."
    yield ""
    columns = (recent, total)
    for label, left, right in (
        ("", f"last {_span(recent['seconds'])}", "since start"),
        ("hit rate", *(_percent(each["object_hit_ratio"]) for each in columns)),
        ("byte hit rate", *(_percent(each["byte_hit_ratio"]) for each in columns)),
        ("objects wanted", *(f"{each['hits'] + each['misses']:,}" for each in columns)),
        ("WAN bytes saved", *(format_size(each["saved_bytes"]) for each in columns)),
        ("passed through", *(format_size(each["passthrough_bytes"]) for each in columns)),
        *_lfs_rows(columns),
    ):
        yield f"{label:<16}{left:>12}{right:>14}"
    yield ""
    ratios = [point["object_hit_ratio"] for point in timeline["points"]]
    yield f"history   {_plot(ratios)}  hit rate, {_span(timeline['step_seconds'])} a mark"
    lfs = ""
    if store.get("lfs_objects"):
        lfs = f", {store['lfs_objects']:,} LFS objects in {format_size(store['lfs_bytes'])}"
    yield (
        f"disk      {format_size(store['bytes'])} of {format_size(store['max_bytes'])}, "
        f"{store['objects']:,} files{lfs}{'' if store['writable'] else ', REFUSES WRITES'}"
    )
    yield (
        f"requests  {total['requests']:,} (errors: {total['errors']:,}, "
        f"under outage grace: {total['outage_grants']:,})"
    )
    yield from _reasons(stats)
    for origin in stats["origins"]:
        yield ""
        yield f"upstreams for /{origin['prefix']}, in the order asked"
        width = max(len(each["url"]) for each in origin["upstreams"])
        for each in origin["upstreams"]:
            state = _STATES.get(each["state"], each["state"])
            why = f": {each['error']}" if each["error"] else ""
            yield f"  {each['role']:<8}{each['url']:<{width}}  {state}{why}"


def _reasons(stats: Any) -> Iterator[str]:
    """An older release sends no reasons."""
    if reasons := stats.get("not_cached"):
        yield ""
        recent = f"last {_span(stats['recent']['seconds'])}"
        yield f"{'not cached':<18}{recent:>10}{'since start':>14}"
        for each in reasons:
            yield f"  {each['reason']:<16}{each['recent']:>10,}{each['total']:>14,}"
            yield f"    {each['meaning']}"
            yield f"    To do: {each['advice']}"
    if evicted := stats["store"]["evicted_bytes"]:
        yield ""
        yield f"evicted   {format_size(evicted)} since start, which is fetched again when wanted"
        yield "    To do: If that passes the cache's size within a day, raise max_size."


def _lfs_rows(columns: tuple[Any, Any]) -> list[tuple[str, ...]]:
    """None from a cache that has had no LFS download, or is of a release without them."""
    if columns[-1].get("lfs_object_hit_ratio") is None:
        return []
    return [
        ("LFS hit rate", *(_percent(each["lfs_object_hit_ratio"]) for each in columns)),
        ("LFS byte rate", *(_percent(each["lfs_byte_hit_ratio"]) for each in columns)),
        ("LFS downloads", *(f"{each['lfs_hits'] + each['lfs_misses']:,}" for each in columns)),
        ("LFS bytes saved", *(format_size(each["lfs_saved_bytes"]) for each in columns)),
    ]


def _plot(ratios: list[float | None]) -> str:
    marks = "▁▂▃▄▅▆▇█" if sys.stdout.encoding.lower().startswith("utf") else "0123456789"
    top = len(marks) - 1
    return "".join("." if ratio is None else marks[round(ratio * top)] for ratio in ratios)


def _percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"


def _span(seconds: int) -> str:
    for length, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * length or seconds == length:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"
