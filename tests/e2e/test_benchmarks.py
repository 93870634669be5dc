"""The benchmark runs, and cannot be fooled. Nothing here asserts a time."""

import json
import socket
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from benchmarks import nginx
from benchmarks.__main__ import main
from benchmarks.cases import CASES
from benchmarks.packs import PackChecker
from benchmarks.replay import Replay
from benchmarks.report import CACHE, MIRROR, NGINX, Row, Target, markdown
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import start_cache
from cacheproxy.demo.git import git
from cacheproxy.demo.repository import generate_repository


@pytest.fixture
def repo(tmp_path):
    generate_repository(tmp_path / "tiny.git", files=20, commits=3)
    return tmp_path / "tiny.git"


def bench(*args):
    return subprocess.run(
        [sys.executable, "-m", "benchmarks", "--quick", *map(str, args)],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=170,
    )


def snapshot(directory):
    return {path: path.stat().st_mtime_ns for path in directory.rglob("*")}


@pytest.mark.parametrize("first", range(8))
def test_every_case_reports_and_the_repository_is_untouched(repo, tmp_path, first):
    cases, file, before = list(CASES)[first::8], tmp_path / "report.json", snapshot(repo)
    done = bench("--repo", repo, "--only", ",".join(cases), "--json", file)
    assert done.returncode in (0, 1), done.stderr
    report = json.loads(file.read_text())
    rows, skipped = report["rows"], set(report["skipped"])
    assert skipped <= {"static", "lfs-large", "lfs-small"}
    assert {row["case"] for row in rows} == set(cases) - skipped
    assert all(f"| {row['name']} " in done.stdout for row in rows)
    assert done.returncode == (0 if all(row["met"] for row in rows) else 1)
    assert [row["result"] for row in rows if row["unit"] == "errors"] == [0] * ("crowd" in cases)
    assert snapshot(repo) == before


def test_another_cache_gets_a_column(repo, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with start_cache(f"http://127.0.0.1:{port}", tmp_path / "other") as other:
        done = bench("--repo", repo, "--only", "tree", "--other", other.url, "--origin-port", port)
        assert other.metric("cacheproxy_objects_total", result="hit") == 20, done.stderr
    assert "| other " in done.stdout


def test_without_nginx_its_case_is_skipped_visibly(repo, monkeypatch, capsys):
    monkeypatch.setattr(nginx, "which", lambda *_, **__: None)
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--repo", str(repo), "--only", "static"])
    assert main() == 0
    assert "Skipped `static`: nginx is not installed." in capsys.readouterr().out


def test_a_row_without_a_target_is_shown_and_not_judged():
    row = Row("case", "ms", {CACHE: [6], NGINX: [2]}, None, beside=NGINX)
    cells = [cell.strip() for cell in markdown([row]).splitlines()[-1].split("|")]
    assert row.met
    assert cells[-5:-1] == ["2.00 ms", "3.00x nginx's", "none", ""]


def test_a_row_of_gathered_samples_can_be_saved():
    row = Row("case", "ms", defaultdict(list, {CACHE: [6]}), None)
    assert json.loads(json.dumps(row.as_json()))["samples"] == {CACHE: [6]}


def test_a_replayed_fetch_names_its_branch_behind_many_newer_ones(repo, tmp_path):
    replay = Replay(repo, tmp_path / "origin.git", 1, "sha1")
    (old,) = replay.words("rev-parse", "HEAD")
    for number in range(16):
        replay.commit(f"refs/heads/newer-{number}", old)
    replay.push(replay.commits[0])
    assert replay.fetches()["fetch"].haves[16:] == [old]


def test_a_crash_does_not_pass_for_a_missed_target(repo, monkeypatch, capsys):
    monkeypatch.setitem(CASES, "tree", lambda _: 1 / 0)
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--repo", str(repo), "--only", "tree"])
    assert main() == 2
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_a_partial_clone_is_refused(repo):
    next(repo.glob("objects/pack/*.pack")).with_suffix(".promisor").touch()
    done = bench("--repo", repo)
    assert done.returncode == 2
    assert "partial clone" in done.stderr


def reply_with(pack):
    return b"000dpackfile\n%04x\1%s0000" % (len(pack) + 5, pack)


@pytest.mark.parametrize("count", [1, 3])
def test_only_a_whole_pack_with_the_wants_passes(repo, tmp_path, count):
    blobs = git("-C", repo, "ls-tree", "-r", "HEAD").decode().split()[2::4]
    wants = blobs[:count]
    pack = git("-C", repo, "pack-objects", "--stdout", stdin="\n".join([*wants, ""]).encode())
    checker = PackChecker(tmp_path / "checker.git", "sha1")
    checker.check(reply_with(pack), wants)
    for reply, wanted in (
        (reply_with(pack), blobs[: count + 1]),
        (reply_with(pack)[:-4], wants),
        (reply_with(pack[:-1]), wants),
        (reply_with(pack[:40] + bytes([pack[40] ^ 1]) + pack[41:]), wants),
        (b"000bERR no\n", wants),
        (b"<html>", wants),
    ):
        with pytest.raises(DemoError):
            checker.check(reply, wanted)


@pytest.mark.parametrize(
    ("target", "result", "met"),
    [
        (Target("at least", 10, MIRROR, speedup=True), 10, True),
        (Target("at least", 12, MIRROR, speedup=True), 10, False),
        (Target("at least", 10, MIRROR), 0.1, False),
        (Target("at most", 1.15, MIRROR), 0.1, True),
        (Target("at most", 1.5, MIRROR, either_way=True), 10, False),
        (Target("at most", 1.3), 2, False),
    ],
)
def test_targets_judge_medians(target, result, met):
    row = Row("case", "ms", {CACHE: [1, 2, 90], MIRROR: [20]}, target)
    assert (row.result, row.met) == (pytest.approx(result), met)
