"""A build's next step follows from facts alone, and every build comes to an end."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cacheproxy.clone.decide import Facts, Link, Step, Tried, decide
from cacheproxy.clone.scope import Scope
from cacheproxy.errors import Uncached
from cacheproxy.protocol.request import Request
from cacheproxy.store.notes import Notes, ShallowFiles

OLDER, OLD, NEW = (bytes([n]) * 20 for n in range(3))
WITH_FILES = Facts(Notes(whole=[OLDER, OLD], with_files=[OLDER, OLD]), stored=100, max_by_id=1000)
BLOBLESS = replace(WITH_FILES, notes=Notes(whole=[OLD]))


def request(*arguments: bytes, have: bytes | None = None) -> Request:
    return Request(
        "fetch", wants=[NEW], haves=[have] * bool(have), arguments=[b"ofs-delta", *arguments]
    )


def step(asked: Request, facts: Facts, tried: Tried | None = None) -> Step:
    if asked.haves:
        facts = replace(facts, known=set(asked.haves), usable=True, link=Link.WHOLE, is_behind=True)
    return decide(asked, Scope.of(asked), facts, tried or Tried()).step


@pytest.mark.parametrize(
    ("asked", "facts", "expected"),
    [
        (request(), Facts(Notes()), Step.FORWARD),
        (request(), WITH_FILES, Step.PULL_WITH_FILES),
        (request(b"deepen 1"), WITH_FILES, Step.PULL_WITH_FILES),
        (request(b"filter blob:none"), WITH_FILES, Step.PULL),
        (request(), BLOBLESS, Step.PULL),
        (request(), replace(BLOBLESS, stored=0), Step.FORWARD),
        (request(have=OLD), WITH_FILES, Step.FORWARD),
        (request(have=OLDER), WITH_FILES, Step.PULL_WITH_FILES),
        (request(b"deepen 2147483647", have=OLD), WITH_FILES, Step.PULL_WITH_FILES),
        (request(have=OLDER), BLOBLESS, Step.FORWARD),
        (request(), replace(WITH_FILES, walked=True), Step.PACK),
        (request(), replace(WITH_FILES, busy=True), Step.WAIT),
        (request(), replace(WITH_FILES, busy=True, worth_waiting=False), Step.PASS_ON),
    ],
)
def test_the_first_step(asked, facts, expected):
    assert step(asked, facts) is expected


@pytest.mark.parametrize(
    ("have", "missing", "expected"),
    [
        (None, 320, Step.PACK),
        (None, 321, Step.FORWARD),
        (OLD, 30, Step.PACK),
        (OLD, 31, Step.FORWARD),
    ],
)
def test_only_a_share_of_the_blobs_is_asked_for_by_id(have, missing, expected):
    facts = replace(BLOBLESS, walked=True, thin=bool(have), blobs=480, missing=missing)
    assert step(request(have=have), facts) is expected


@pytest.mark.parametrize(("pulled", "expected"), [(100, Step.FORWARD), (101, Step.PACK)])
def test_a_large_pull_is_not_made_to_cross_again(pulled, expected):
    facts = replace(BLOBLESS, walked=True, objects=2000, blobs=900, missing=900)
    assert step(request(), facts, Tried(pulled=pulled)) is expected


def test_a_fetch_from_a_stranger_is_passed_on_with_its_reason():
    asked = request(have=OLD)
    assert decide(asked, Scope.of(asked), WITH_FILES, Tried()).uncached is Uncached.NO_HISTORY


ids = st.sampled_from([OLDER, OLD, NEW])
some = st.lists(ids, max_size=2)
notes = st.builds(
    Notes,
    some,
    some,
    some,
    some,
    some,
    st.lists(st.builds(ShallowFiles, ids, st.integers(1, 3), st.tuples(ids)), max_size=2),
)
counts = st.integers(0, 40)
any_facts = st.builds(
    Facts,
    notes,
    **dict.fromkeys(("stored", "objects", "blobs", "missing", "max_by_id"), counts),
    **dict.fromkeys(("usable", "is_behind", "walked", "thin", "busy"), st.booleans()),
    known=st.sets(ids),
    wants_here=st.sets(ids),
    link=st.sampled_from(Link),
)


@settings(max_examples=200)
@given(
    st.sampled_from([[], [b"deepen 2"], [b"deepen-since 5"], [b"filter blob:limit=1k"]]),
    st.none() | ids,
    st.lists(any_facts, min_size=6, max_size=6),
)
def test_whatever_the_surveys_find_a_build_ends_within_six_steps(arguments, have, surveys):
    asked, tried = request(*arguments, have=have), Tried()
    for facts in surveys:
        match decide(asked, Scope.of(asked), facts, tried).step:
            case Step.WAIT:
                tried.waits += 1
            case Step.PULL | Step.PULL_WITH_FILES:
                assert tried.pulled is None and not facts.busy
                tried.pulled = 1
            case Step.PACK if facts.missing:
                tried.by_id = True
            case _:
                return
    pytest.fail("it would go on")
