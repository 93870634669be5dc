"""An index whose file is deleted or replaced while other threads read it."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from cacheproxy.store.entry import Repository
from cacheproxy.store.index import Index, SegmentRow
from cacheproxy.store.rows import joined

REPO = Repository("http://origin/repo.git", "sha1")


@pytest.fixture
def directory(tmp_path):
    path = tmp_path / "odd ?#%41 name"
    path.mkdir()
    return path


@pytest.fixture
def index(directory):
    with closing(Index(directory)) as index:
        index.add(REPO, SegmentRow(1, 100, 0), joined([], 20), finished=True)
        yield index


def empty(directory):
    for path in directory.iterdir():
        path.unlink()


def holds_in_a_new_thread(index):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(index.holds, REPO).result()


def test_reading_a_deleted_index_makes_no_file(index, directory):
    assert holds_in_a_new_thread(index)
    empty(directory)
    with pytest.raises(sqlite3.Error):
        holds_in_a_new_thread(index)
    assert list(directory.iterdir()) == []


def test_a_retired_index_never_opens_its_successor(index, directory):
    index.retire()
    empty(directory)
    with closing(Index(directory)) as successor:
        with pytest.raises(sqlite3.Error, match="replaced"):
            holds_in_a_new_thread(index)
        assert index.holds(REPO)
        assert not holds_in_a_new_thread(successor)
