"""Signatures, however the body is cut into pieces."""

import hmac
from itertools import pairwise
from urllib.parse import urlencode

from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.server.delivery import Delivery


@given(st.binary(max_size=40), st.lists(st.integers(0, 130), max_size=30))
def test_a_form_is_verified_in_any_pieces(payload, cuts):
    headers = {
        "Content-Type": "application/x-www-form-urlencoded",
        "X-Gitea-Signature": hmac.new(b"key", payload, "sha256").hexdigest(),
    }
    body, delivery = urlencode({"payload": payload}).encode(), Delivery(headers, "key")
    for start, end in pairwise([0, *sorted(cuts), None]):
        delivery.feed(body[start:end])
    assert delivery.is_genuine
    delivery.feed(b"+")
    assert not delivery.is_genuine


def test_the_example_that_atlassian_publishes():
    digest = "a4771c39fbe90f317c7824e83ddef3caae9cb3d976c214ace1f2937e133263c9"
    delivery = Delivery({"X-Hub-Signature": f"sha256={digest}"}, "It's a Secret to Everybody")
    assert not delivery.is_genuine
    delivery.feed(b"Hello World!")
    assert delivery.is_genuine
