"""The store against packs that real git made, with real git as the judge of every reply."""

import asyncio
import gc
import hashlib
import os
import pickle
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cacheproxy.clone.intake import open_intake
from cacheproxy.config import Settings
from cacheproxy.errors import Damaged, NotKept, ProtocolError, UsageError
from cacheproxy.git.runner import Priority
from cacheproxy.metrics import Metrics
from cacheproxy.protocol import pack
from cacheproxy.repack.job import Job
from cacheproxy.store import upkeep
from cacheproxy.store.entry import Repository
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.plan import find_wants, plan
from cacheproxy.store.render import render
from cacheproxy.store.rows import row_type
from cacheproxy.store.store import Store
from tests.support.repos import KIB, MIB, noise

REPO = Repository("http://origin/repo.git", "sha1")
ENV = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}


def open_store(root, max_size):
    return Store(Settings(cache_dir=root, max_size=max_size), Metrics())


class Source:
    def __init__(self, path):
        self.path = path
        self.git("init", "--bare", "--template=")

    def git(self, *args, stdin=b""):
        command = ["git", *args]
        done = subprocess.run(command, cwd=self.path, env=ENV, input=stdin, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def blobs(self, contents):
        stream = b"".join(b"blob\ndata %d\n%b\n" % (len(c), c) for c in contents)
        self.git("fast-import", "--quiet", "--depth=0", stdin=stream)
        return [hashlib.sha1(b"blob %d\0%b" % (len(c), c)).digest() for c in contents]

    def pack(self, oids, *flags):
        names = "".join(f"{oid.hex()}\n" for oid in oids).encode()
        return self.git("pack-objects", "--stdout", *flags, stdin=names)

    def ids_in(self, data):
        with tempfile.TemporaryDirectory() as empty:
            judge = Source(empty)
            judge.git("index-pack", "--stdin", "--strict", stdin=data)
            listed = judge.git("cat-file", "--batch-all-objects", "--batch-check=%(objectname)")
        ids = {bytes.fromhex(line) for line in listed.decode().split()}
        assert len(ids) == pack.parse_header(data)
        return ids


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return Source(tmp_path_factory.mktemp("source"))


@pytest.fixture(scope="module")
def versions(source):
    lines, contents = [noise(30, n).hex() for n in range(60)], []
    for n in range(24):
        lines[n] = f"edit {n}"
        contents.append("\n".join(lines).encode())
    return source.blobs(contents)


@pytest.fixture
def store(tmp_path):
    store = open_store(tmp_path / "cache", 2 * MIB)
    yield store
    store.close()


async def put(store, data, repository=REPO):
    async with store.incoming(repository, Priority.FILL) as incoming:
        await incoming.write(data)
        await incoming.verify()
        await store.add(incoming.work, incoming.path, await incoming.entries())


def reply(reader, wants):
    contents = plan(reader, find_wants(reader, wants))
    writer = pack.Writer(len(contents.entries), "sha1")
    return writer.header + writer.add(b"".join(render(reader, contents))) + writer.trailer()


def held(store, oids, repository=REPO):
    with store.reader(repository) as reader:
        return set(reader.find(oids))


async def settle(store):
    await upkeep.tend(store)


subsets = st.sets(st.integers(0, 23), min_size=1)


@settings(max_examples=30)
@given(st.lists(st.tuples(subsets, st.booleans()), min_size=1, max_size=3), subsets)
def test_any_wants_from_any_segments_make_a_whole_pack(source, versions, packs, wanted):
    with tempfile.TemporaryDirectory() as root:
        store = open_store(Path(root), 10 * MIB)
        try:
            for members, offsets in packs:
                flags = ["--delta-base-offset"] * offsets
                asyncio.run(put(store, source.pack([versions[n] for n in members], *flags)))
            with store.reader(REPO) as reader:
                data = reply(reader, [versions[n] for n in wanted])
        finally:
            store.close()
    stored = {versions[n] for members, _ in packs for n in members}
    expected = stored & {versions[n] for n in wanted}
    assert source.ids_in(data) == expected


async def test_a_whole_segment_is_copied_byte_for_byte(store, source, versions):
    data = source.pack(versions, "--delta-base-offset")
    await put(store, data)
    with store.reader(REPO) as reader:
        assert any(entry.base for entry in reader.find(versions).values())
        assert reply(reader, versions) == data
    assert held(store, versions, REPO._replace(url="http://origin/other.git")) == set()


async def test_a_delta_too_large_to_rebuild_goes_with_its_base(tmp_path, source):
    oids = source.blobs([noise(9 * MIB), noise(8 * MIB + KIB) + noise(700 * KIB, "new")])
    store = open_store(tmp_path, 100 * MIB)
    await put(store, source.pack(oids, "--delta-base-offset"))
    with store.reader(REPO) as reader:
        (delta,) = [entry.oid for entry in reader.find(oids).values() if entry.base]
        assert source.ids_in(reply(reader, [delta])) == set(oids)
    store.close()


async def test_a_tree_is_found_only_with_its_subtrees(store, source, versions):
    def tree(line):
        return bytes.fromhex(source.git("mktree", stdin=line.encode()).decode())

    trees = [tree(f"100644 blob {versions[0].hex()}\tfile\n")]
    for _ in range(2):
        trees.append(tree(f"040000 tree {trees[-1].hex()}\tdir\n"))
    await put(store, source.pack(trees[1:]))
    with store.reader(REPO) as reader:
        assert find_wants(reader, trees[2:]) == {}
    await put(store, source.pack(trees[:1]))
    with store.reader(REPO) as reader:
        assert set(find_wants(reader, trees[2:])) == set(trees)


async def test_a_corrupt_pack_never_becomes_visible(store, source, versions):
    data = bytearray(source.pack(versions))
    data[200] ^= 1
    with pytest.raises(ProtocolError):
        await put(store, bytes(data))
    assert held(store, versions) == set() and not list(store.directory.tmp.rglob("*.pack"))


async def test_eviction_takes_the_least_recently_used_and_spares_readers(store, source):
    oids = source.blobs([noise(300 * KIB, n) for n in range(10)])
    read, touched, cold = oids[:3]
    for oid in oids[:3]:
        await put(store, source.pack([oid]))
    with store.reader(REPO) as reader:
        reader.find([read])
        for oid in oids[3:]:
            assert held(store, [touched])
            await put(store, source.pack([oid]))
            files = [path for path in store.directory.root.rglob("*") if path.is_file()]
            assert sum(path.stat().st_size for path in files) <= store.room.max_size
        assert source.ids_in(reply(reader, [read])) == {read}
    assert held(store, [read, touched, cold, oids[-1]]) == {read, touched, oids[-1]}


async def test_an_oversized_pack_is_not_kept(store, source):
    with pytest.raises(NotKept):
        await put(store, source.pack(source.blobs([noise(MIB + KIB)])))
    assert store.catalogue.index.objects == 0


@pytest.mark.parametrize(("size", "at"), [(KIB, 500), (900 * KIB, 13), (900 * KIB, 800 * KIB)])
async def test_a_flipped_byte_drops_the_segment(store, source, size, at):
    oids = source.blobs([noise(size)])
    await put(store, source.pack(oids))
    (file,) = store.directory.segments.rglob("*.pack")
    data = bytearray(file.read_bytes())
    data[at] ^= 0x10
    file.chmod(0o600)
    file.write_bytes(data)
    with store.reader(REPO) as reader, pytest.raises(Damaged):
        reply(reader, oids)
    await settle(store)
    assert held(store, oids) == set() and not file.exists()


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(noise(9000))])
async def test_the_index_is_rebuilt_from_the_segments(tmp_path, source, versions, harm):
    store = open_store(tmp_path, 10 * MIB)
    await put(store, source.pack(versions))
    store.close()
    harm(tmp_path / "index/objects.db")
    store = open_store(tmp_path, 10 * MIB)
    await settle(store)
    assert held(store, versions) == set(versions)
    store.close()


async def test_a_replaced_index_gives_up_its_files_once_nobody_reads_it(store, source, versions):
    def deleted_but_open():
        links = [Path(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
        targets = [os.readlink(link) for link in links if link.is_symlink()]
        return f"{store.directory.index}/objects.db (deleted)" in targets

    await put(store, source.pack(versions))
    gc.disable()
    try:
        with store.reader(REPO) as reader:
            reader.cycle = reader  # as the traceback of a failed request makes one
            (store.directory.index / "objects.db").unlink()
            await settle(store)
            assert deleted_but_open()
        del reader
        await settle(store)
        assert not deleted_but_open()
    finally:
        gc.enable()
    assert held(store, versions) == set(versions)


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


async def test_a_pickle_in_the_catalogue_is_never_loaded(tmp_path, source, versions):
    store = open_store(tmp_path / "c", 10 * MIB)
    await put(store, source.pack(versions))
    store.close()
    (tmp_path / "c/index/objects.db").unlink()
    with sqlite3.connect(tmp_path / "c/segments/cache.db") as db:
        db.execute("UPDATE Cache SET mode = 4, value = ?", [pickle.dumps(Bomb(tmp_path / "boom"))])
    db.close()
    store = open_store(tmp_path / "c", 10 * MIB)
    await settle(store)
    assert held(store, versions) == set() and not (tmp_path / "boom").exists()
    store.close()


def test_a_directory_in_use_or_holding_other_files_is_refused(store, tmp_path):
    with pytest.raises(UsageError, match="another cacheproxy"):
        open_store(store.directory.root, MIB)
    with pytest.raises(UsageError, match="holds other files"):
        open_store(tmp_path, MIB)


async def test_what_is_written_after_a_purge_goes_with_its_last_user(store):
    async with store.room.workspace(REPO) as work:
        await store.purge(lambda repository: repository == REPO)
        work.path.mkdir()
        (work.path / "late").write_bytes(b"secret")
    await settle(store)
    assert not work.path.exists()


@pytest.mark.parametrize("purged", [True, False])
async def test_a_lost_file_is_the_disks_fault_unless_a_purge_took_it(store, purged):
    async with store.room.workspace(REPO) as work:
        if purged:
            await store.purge(lambda repository: repository == REPO)
        with pytest.raises(NotKept, match="purged" if purged else "disk"):
            await store.disk.run_on_files((work.path / "absent").read_bytes, of=[work])
        with pytest.raises(NotKept, match="purged" if purged else "disk"):
            await store.add(work, work.path / "absent", [])
    assert store.disk.refusing != purged


@pytest.mark.parametrize("purged", [True, False])
async def test_a_lost_repository_is_the_disks_fault_unless_a_purge_took_it(store, purged):
    async with store.room.workspace(REPO) as work:
        if purged:
            await store.purge(lambda repository: repository == REPO)
        with pytest.raises(NotKept, match="purged" if purged else "disk"):
            raise store.disk.local_fault("fatal: not a git repository", work)
    assert store.disk.refusing != purged


@pytest.mark.parametrize(
    "refused", [["index.add", "cache.delete"], ["cache._row_insert"], ["cache.delete"]], ids=str
)
async def test_what_a_full_disk_left_of_a_segment_goes_once_there_is_room(
    store, source, versions, refused
):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    catalogue = store.catalogue
    parts = {"index": catalogue.index, "cache": catalogue.segments._cache}
    await put(store, source.pack(versions[:1]))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(NotKept, match="disk"):
        for part, method in (name.split(".") for name in refused):
            patch.setattr(parts[part], method, full)
        await put(store, source.pack(versions[1:2]))
        await store.purge(lambda _: True)
    await settle(store)
    files = list(store.directory.segments.glob("*/*.pack"))
    kept = len(held(store, versions))
    assert len(files) == await store.disk.run(catalogue.segments.count) == kept < 2


async def test_eviction_frees_files_while_a_full_disk_refuses_to_forget_them(
    store, source, versions
):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    def files():
        return len(list(store.directory.segments.glob("*/*.pack")))

    store.room.max_size = 2 * MIB
    for version in versions[:24]:
        await put(store, source.pack([version]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store.catalogue.segments._cache, "delete", full)
        for _ in range(2):
            before = files()
            with pytest.raises(NotKept, match="disk"):
                await store.disk.run(store.eviction._round, store.room.taken - 1, float("inf"))
            assert before > files() == len(held(store, versions))
        store.disk.refusing_until = 0
        await store.disk.run(store.catalogue.sweeper.sweep)
        assert store.disk.refusing
    await settle(store)
    assert files() == await store.disk.run(store.catalogue.segments.count)


async def test_the_limit_on_one_object_does_not_bound_their_number(tmp_path, source):
    """Git's table of a pack's objects is one allocation too."""
    oids = source.blobs([b"%d" % n for n in range(30_000)])
    store = Store(Settings(cache_dir=tmp_path, max_inflated_size=MIB), Metrics())
    await put(store, source.pack(oids))
    assert await Job(store, REPO).rebuild(None, oids[:1], grown=True)
    assert len(held(store, oids)) == len(oids)
    async with (
        store.histories.open(other := REPO._replace(url="http://origin/other")) as history,
        open_intake(store, history, Priority.INTAKE, thin=False, blobs=True) as intake,
    ):
        await intake.incoming.write(source.pack(oids))
        await intake.incoming.verify()
        await intake.keep([])
    assert len(held(store, oids, other)) == len(oids)
    store.close()


async def test_an_older_segment_that_appears_late_makes_no_circle(store, versions):
    """Two copies, whose deltas run in opposite directions."""

    def rows(*chain):
        made = np.zeros(len(chain), row_type(20))
        made["oid"], made["base"] = chain, [*chain[1:], b""]
        return made

    await store.disk.run(lambda: None)  # after the start-up, which drops rows that have no file
    index, (a, b) = store.catalogue.index, versions[:2]
    index.add(REPO, SegmentRow(1, 10, 0), rows(b, a)[:0], finished=False)
    index.add(REPO, SegmentRow(2, 10, 0), rows(a, b), finished=True)
    assert index.find(REPO, [a])[a].segment == 2
    index.extend(1, rows(b, a))
    index.finish(1, 10)
    assert {entry.segment for entry in index.find(REPO, [a, b]).values()} == {1}


@pytest.mark.parametrize("cut", [1, 11, 12, 13])
async def test_a_packs_header_may_come_in_pieces(store, source, versions, cut):
    data = source.pack(versions)
    async with store.incoming(REPO, Priority.FILL) as incoming:
        for piece in (data[:cut], data[cut:]):
            await incoming.write(piece)
        await incoming.verify()
        assert incoming.count == len(versions) and list(await incoming.ids()) == sorted(versions)


async def test_a_base_that_is_newer_than_its_delta_is_not_followed(store, source, versions):
    """Two such copies could name each other, round in a circle."""
    await put(store, source.pack(versions))
    with store.reader(REPO) as reader:
        delta = next(entry for entry in reader.find(versions).values() if entry.base)
        assert reader.base_of(delta).segment == delta.segment
        with pytest.raises(Damaged, match="try again"):
            reader.base_of(delta._replace(segment=delta.segment - 1))


async def test_only_an_unfinished_segment_is_abandoned(store, source, versions):
    """A fill that is cancelled during its last step has finished its segment all the same."""
    await put(store, source.pack(versions))
    (row,) = await store.segments_of(REPO)
    await store.disk.run(store.catalogue.abandon, [row.id])
    await store.disk.run(store.catalogue.mend)
    assert held(store, versions) == set(versions)
