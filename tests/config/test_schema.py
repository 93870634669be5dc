"""The chart's schema agrees with the server."""

import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft7Validator

from cacheproxy.config import schema, values
from cacheproxy.config.sources import OPTIONS

TEXT = (Path(__file__).parents[2] / "helm/cacheproxy/values.schema.json").read_text()
CHART = Draft7Validator(json.loads(TEXT))
# One setting for each kind of value. Whether a file is there shows only in the pod.
KINDS = {o.parse: name for name, o in OPTIONS.items() if o.parse is not values.file}
SAMPLES = [
    *(0, 1, 2, -1, 0.5, 1.5, 1023, 1024, 2**20 - 1, 2**20, 2**24, 2**27, True, False),
    *("", " ", "0", "1", "007", "1_000", "1.5", "-1", "Yes", "maybe", "DEBUG", "text", "a b"),
    *("0s", "0m 0s", "500ms", "1000ms", "0.5s", "1s", "1H 30 Min", "1h30", "2 weeks", ".5d"),
    *("0GB", "1kB", "1023KiB", "1024 KiB", "1MB", "1Mi", "15MiB", "16MiB", "127MiB", "135MB"),
    *("1.5t", "1,5GB", "50 bytes", "HTTPS://Host:8443/a/", "http://[::1]", "git.example.com"),
    *("https://me:pw@host", "https://host/?a", "ssh://host", ":80", "[::]:80", "host:", "a:b"),
    *("10.0.0.0/8", "fd00::/8", "*.s3.example.com:9000", "team/*", "/", "a/b.git:main:src/x"),
    *("a::dir", ":main", "X-Token", "eu/gitlab/", "-"),
]
# It would take a regular expression too long to read to refuse these.
LEFT_TO_THE_SERVER = {"trusted_proxy", "listen", "admin_listen", "lfs_host"}


def server_takes(name: str, value) -> bool:
    try:
        OPTIONS[name].parse(str(value).strip())
    except ValueError:
        return False
    return True


def chart_takes(name: str, value) -> bool:
    return CHART.is_valid({"config": {name: value}})


def test_the_chart_has_the_current_schema():
    assert schema.updated(TEXT) == TEXT, "run make schema"


@pytest.mark.parametrize("name", KINDS.values())
def test_both_judge_alike(name):
    differences = [v for v in SAMPLES if chart_takes(name, v) != server_takes(name, v)]
    assert [value for value in differences if server_takes(name, value)] == []
    if name not in LEFT_TO_THE_SERVER and not OPTIONS[name].is_secret:
        assert differences == []
    assert not chart_takes(name, {"a": 1})
    good = next(value for value in SAMPLES if server_takes(name, value))
    assert chart_takes(name, [good, good]) == OPTIONS[name].repeatable


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(KINDS.values())),
    st.lists(st.sampled_from([*"0159. :/*_a", "Ki", "MB", "s", "ms", "http://"]), max_size=7),
)
def test_the_chart_refuses_nothing_that_the_server_takes(name, parts):
    text = "".join(parts)
    assert chart_takes(name, text) or not server_takes(name, text)
