"""The batch call's documents, and pointer files."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol import lfs

A, B = "a" * 64, "b" * 64
REQUEST = lfs.Request({A: 1, B: 2})
KEYS = st.sampled_from(["oid", "size", "actions", "download", "href", "header", "error", "_links"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=3) | st.sampled_from([A, B]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=4),
)
ACTIONS = st.fixed_dictionaries(
    {"download": st.fixed_dictionaries({"href": VALUES}, optional={"header": VALUES})}
)
ENTRIES = VALUES | st.fixed_dictionaries(
    {"oid": st.sampled_from([A, B, "c" * 64])},
    optional={"actions": ACTIONS | VALUES, "error": VALUES, "size": VALUES},
)


@given(
    st.dictionaries(st.binary(min_size=32, max_size=32).map(bytes.hex), st.integers(0, 2**63 - 1)),
    st.none() | st.text(min_size=1),
)
def test_a_request_is_sent_on_as_it_was_understood(sizes, ref):
    request = lfs.Request(sizes, ref, ("ssh", "basic"))
    assert lfs.parse_request(request.encode()) == request


@given(st.lists(ENTRIES, max_size=4))
def test_only_an_offered_object_gets_a_ticket_and_the_rest_is_unchanged(entries):
    reply = lfs.parse_reply(json.dumps({"objects": entries, "more": 1}).encode(), REQUEST)
    sent = json.loads(reply.encode(dict.fromkeys(reply.granted, "ticket"), "http://cache/", 60))
    assert sent["more"] == 1
    for before, after in zip(entries, sent["objects"], strict=True):
        if before != after:
            assert before["oid"] in REQUEST.sizes and before.get("error") is None
            assert (before.get("actions") or before["_links"])["download"]["href"]
            assert after["actions"]["download"]["href"] == f"http://cache/{before['oid']}"


@pytest.mark.parametrize("other", [{"transfer": "multipart"}, {"hash_algo": "sha512"}])
def test_an_answer_of_another_kind_grants_nothing(other):
    document = {"objects": [{"oid": A, "actions": {"download": {"href": "http://a/"}}}]}
    assert list(lfs.parse_reply(json.dumps(document).encode(), REQUEST).granted) == [A]
    assert not lfs.parse_reply(json.dumps(document | other).encode(), REQUEST).granted


def test_a_login_page_is_no_answer():
    with pytest.raises(ProtocolError):
        lfs.parse_reply(b"<html>", REQUEST)


def test_pointer_files():
    version = "version https://git-lfs.github.com/spec/v1\n"
    rest = f"oid sha256:{A}\nsize 12\n"
    extension = f"ext-0-crypt sha256:{B}\n"
    for text in (
        version + rest,
        version + extension + rest,
        (version + rest).replace("\n", "\r\n"),
    ):
        assert lfs.parse_pointer(text.encode()) == (A, 12)
        assert len(text) in lfs.POINTER_SIZES
    for text in (
        rest,
        f"See:\n{version}{rest}",
        version + rest + "more",
        version + rest[:-3] + "0",
    ):
        assert lfs.parse_pointer(text.encode()) is None
