"""The LFS catalogue against a dictionary. This also pins the columns of diskcache's table."""

import tempfile
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.store.lfs_catalogue import LfsCatalogue, Stored, key_of

URLS = ("https://a/x.git", "https://a/x.git/y.git", "https://a/'%_ .git")
STEPS = st.tuples(
    st.sampled_from(["adopt", "adopt", "use", "remove", "purge", "crash"]),
    st.sampled_from(URLS),
    st.sampled_from("abc"),
    st.binary(max_size=20),
)


@given(st.lists(STEPS, max_size=15))
def test_it_holds_what_was_put_in_in_the_order_of_use(steps):
    with tempfile.TemporaryDirectory() as name:
        root, held = Path(name), {}
        catalogue = LfsCatalogue(root / "lfs")
        for when, (step, url, oid, content) in enumerate(steps):
            key = key_of(url, oid)
            if step == "adopt":
                (root / "new").write_bytes(content)
                catalogue.adopt(url, oid, Stored(root / "new", len(content), 7))
                held[url, oid] = content
            if step in ("adopt", "use") and (url, oid) in held:
                catalogue.touch({key: when})
                held[url, oid] = held.pop((url, oid))
            elif step == "remove":
                catalogue.remove([key])
                held.pop((url, oid), None)
            elif step == "purge":
                catalogue.purge(url)
                held = {each: kept for each, kept in held.items() if each[0] != url}
            elif step == "crash":
                catalogue.close()
                (root / "lfs/objects").mkdir(exist_ok=True)
                (root / "lfs/objects/stray").touch()
                (catalogue := LfsCatalogue(root / "lfs")).repair()
        assert [row.key for row in catalogue.least_recently_used(99)] == [key_of(*k) for k in held]
        assert {k: catalogue.find(key_of(*k)).path.read_bytes() for k in held} == held
        assert len(list(root.glob("lfs/objects/*"))) == catalogue.count() == len(held)
        sizes = {url: [len(kept) for k, kept in held.items() if k[0] == url] for url in URLS}
        assert set(catalogue.usage()) == {(u, sum(s), len(s)) for u, s in sizes.items() if s}
        catalogue.close()
