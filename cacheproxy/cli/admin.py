"""`cacheproxy usage` and `cacheproxy purge`, which need the admin token."""

import argparse
import json
import os
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from cacheproxy.cli.stats import add_cache_url
from cacheproxy.config import read_secret, values
from cacheproxy.errors import CacheproxyError, UsageError
from cacheproxy.units import format_size


def register(commands: Any) -> None:
    usage = commands.add_parser(
        "usage", help="each repository's disk use, hit rate and reasons for not caching"
    )
    add_cache_url(usage)
    usage.add_argument("--json", action="store_true", help="print JSON")
    usage.set_defaults(run=run_usage)
    purge = commands.add_parser("purge", help="remove one repository from running caches")
    purge.add_argument(
        "--cache", metavar="URL", required=True, action="append", help="repeat for each cache"
    )
    purge.add_argument("repository", help="its path on the cache, or its URL on the origin")
    purge.set_defaults(run=run_purge)
    for parser in (usage, purge):
        parser.add_argument(
            "--token-file", metavar="FILE", help="default: the variable CACHEPROXY_ADMIN_TOKEN"
        )


def run_usage(args: argparse.Namespace) -> int:
    from cacheproxy.client.api import call

    report = call(args.url or args.cache, "/-/admin/repositories", token=_token(args))
    rows = report["repositories"]
    if args.json:
        print(json.dumps(rows, indent=2))
        return 0
    has_lfs = any(row.get("lfs_served_bytes") for row in rows)
    lfs = f" {'LFS hits':>8} {'LFS served':>10}" * has_lfs
    print(f"{'disk':>10} {'files':>10} {'hit rate':>8} {'served':>10}{lfs}  repository")
    for row in rows:
        traffic = " ".join(_traffic(row, kind) for kind in ("", "lfs_")[: 1 + has_lfs])
        print(f"{format_size(row['disk_bytes']):>10} {row['objects']:>10,} {traffic}  {row['url']}")
        # An older release sends no reasons.
        if reasons := Counter(row.get("not_cached", {})).most_common():
            print(f"{'':>10} not cached: {', '.join(f'{n:,} {why}' for why, n in reasons)}")
    for each in report.get("reasons", ()):
        print(f"\n{each['reason']}: {each['meaning']}\n  To do: {each['advice']}")
    return 0


def _traffic(row: dict[str, Any], kind: str) -> str:
    rate = row[f"{kind}hit_rate"]
    shown = "-" if rate is None else f"{rate:.1%}"
    return f"{shown:>8} {format_size(row[f'{kind}served_bytes']):>10}"


def run_purge(args: argparse.Namespace) -> int:
    from cacheproxy.client.api import call

    token, code = _token(args), 0
    for cache in args.cache:
        body = {"repository": args.repository.removeprefix(cache.rstrip("/") + "/")}
        try:
            done = call(cache, "/-/admin/purge", "POST", token, body)
        except CacheproxyError as error:  # the other caches still need purging
            print(f"cacheproxy: {error}", file=sys.stderr)
            code = 1
            continue
        size = done["disk_bytes"]
        print(
            f"{cache}: {f'purged {format_size(size)}' if size else 'held nothing'} of {done['url']}"
        )
    return code


def _token(args: argparse.Namespace) -> str:
    if args.token_file:
        return read_secret(Path(args.token_file), "--token-file")
    try:
        return values.secret(os.environ.get("CACHEPROXY_ADMIN_TOKEN", "").strip())
    except ValueError:
        raise UsageError("set CACHEPROXY_ADMIN_TOKEN or give --token-file") from None
