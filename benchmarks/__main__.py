"""`python -m benchmarks`: exits 0 if every target is met, 1 on a miss, 2 if a case cannot run."""

import argparse
import http.client
import json
import os
import platform
import sys
import traceback
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.cases import BY_DEFAULT, CASES
from benchmarks.report import Row, Skipped, markdown
from benchmarks.rig import FULL, QUICK, Rig, open_rig
from cacheproxy.demo import DemoError
from cacheproxy.demo.git import git
from cacheproxy.demo.processes import interruptible

_FIXED_PORT = 8418
_KEPT = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cacheproxy-bench")
_FAILURES = (DemoError, OSError, http.client.HTTPException)


def main() -> int:
    args = _parser().parse_args()
    try:
        with interruptible():
            return _run(args)
    except KeyboardInterrupt:
        return 130
    except _FAILURES as error:
        print(f"benchmark: {error}", file=sys.stderr)
        return 2
    except Exception:
        traceback.print_exc()
        return 2  # Python's own 1 would pass for a missed target


def _run(args: argparse.Namespace) -> int:
    port = args.origin_port or (_FIXED_PORT if args.other else 0)
    rows: dict[str, list[Row]] = {}
    failures, skipped = {}, {}
    effort = QUICK if args.quick else FULL
    effort = replace(effort, pushes=args.pushes or effort.pushes)
    effort = replace(effort, monorepo_files=args.files or effort.monorepo_files)
    with open_rig(args.repo, effort, args.other, port) as rig:
        rig.kept = None if args.quick else args.keep
        setting = _setting(rig, args)
        if args.other:
            print(f"{args.other} must have {rig.origin.far_url} as its origin", file=sys.stderr)
        for case in args.only:
            print(f"running {case}...", file=sys.stderr)
            try:
                rows[case] = CASES[case](rig)
            except Skipped as why:
                skipped[case] = str(why)
            except _FAILURES as error:
                # The other cases took minutes, and their figures still stand.
                failures[case] = str(error)
                print(f"benchmark: {case} failed: {error}", file=sys.stderr)
    table = [row for group in rows.values() for row in group]
    print("; ".join(f"{key}: {value}" for key, value in setting.items()), end="\n\n")
    print(markdown(table))
    for case, reason in skipped.items():
        print(f"\nSkipped `{case}`: {reason}.")
    if args.json:
        entries = [{"case": case} | row.as_json() for case, group in rows.items() for row in group]
        report = {"setting": setting, "rows": entries, "failures": failures, "skipped": skipped}
        args.json.write_text(json.dumps(report, indent=2) + "\n")
    return 2 if failures else 0 if all(row.met for row in table) else 1


def _setting(rig: Rig, args: argparse.Namespace) -> dict[str, str]:
    head = git("--git-dir", rig.git_dir, "rev-parse", "--short=12", "HEAD").decode().strip()
    return {
        "repository": f"{args.repo.resolve().name if args.repo else 'generated'} at {head}",
        "bitmaps": "yes" if any(rig.git_dir.glob("objects/pack/*.bitmap")) else "no",
        "link": str(rig.link),
        "mode": "quick" if args.quick else "full",
        "machine": f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}",
        "git": git("version").decode().split()[2],
        "python": platform.python_version(),
    }


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Measure the cache beside a distant origin and a mirror on loopback.",
    )
    add = parser.add_argument
    add("--repo", type=Path, help="a full local repository, only read (default: a generated one)")
    add("--other", type=_http_url, metavar="URL", help="another running cache, as a further column")
    add(
        "--origin-port",
        type=_port,
        metavar="PORT",
        help=f"the distant origin's port (default: {_FIXED_PORT} with --other, else a free one)",
    )
    add("--only", type=_cases, default=BY_DEFAULT, metavar="CASE,...", help=", ".join(CASES))
    add("--json", type=Path, metavar="FILE", help="also write every sample to FILE")
    add("--pushes", type=_count, metavar="N", help=f"in the working day (default: {FULL.pushes})")
    add(
        "--files",
        type=_count,
        metavar="N",
        help=f"in the monorepo (default: {FULL.monorepo_files})",
    )
    add("--keep", type=Path, default=_KEPT, metavar="DIR", help=f"for monorepos (default: {_KEPT})")
    add("--quick", action="store_true", help="one short round: a check, not a measurement")
    return parser


def _cases(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in CASES:
            raise argparse.ArgumentTypeError(f"no case {name!r}; choose from {', '.join(CASES)}")
    return list(dict.fromkeys(names))


def _http_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme != "http" or not parts.hostname or parts.username or parts.port == 0:
        raise argparse.ArgumentTypeError("expected http://HOST[:PORT][/PREFIX]")
    return text


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError("expected a number from 1 up")
    return int(text)


def _port(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 65536:
        raise argparse.ArgumentTypeError("expected a port from 1 to 65535")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
