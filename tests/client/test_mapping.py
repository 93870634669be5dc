"""From an origin's URL to the repository's URL on a cache."""

import pytest

from cacheproxy.client.address import parse
from cacheproxy.client.mapping import place
from cacheproxy.errors import NotFound, UsageError
from cacheproxy.gitconfig.places import is_safe

CACHE = "https://cache.test"
ORIGINS = {
    "": "https://hub.test",
    "team": "https://hub.test/big/team",
    "eu/lab": "https://lab.test/gitlab",
    "dc": "https://dc.test/bitbucket/scm/a",
    "one": "https://twin.test",
    "two": "https://twin.test:8443",
    "self": f"{CACHE}/self",
}


@pytest.mark.parametrize(
    ("url", "path", "origin"),
    [
        ("https://me:pw@HUB.test:443/a/b.git/", "a/b.git", "https://hub.test/a/b.git"),
        ("https://hub.test/big/team/b", "team/b", "https://hub.test/big/team/b"),
        ("https://hub.test/big/teams/b", "big/teams/b", "https://hub.test/big/teams/b"),
        ("https://twin.test:8443/b", "two/b", "https://twin.test:8443/b"),
        ("git@hub.test:a/it's $x", "a/it%27s%20%24x", "https://hub.test/a/it%27s%20%24x"),
        ("ssh://git@lab.test:2222/a/b", "eu/lab/a/b", "https://lab.test/gitlab/a/b"),
        ("https://hub.test/c++/a(b)", "c++/a%28b%29", "https://hub.test/c++/a(b)"),
        ("ssh://git@hub.test:7999/~me/b", "scm/~me/b", "https://hub.test/scm/~me/b"),
        ("ssh://git@lab.test:7999/a/b", "eu/lab/scm/a/b", "https://lab.test/gitlab/scm/a/b"),
        ("ssh://git@dc.test:7999/a/b", "dc/b", "https://dc.test/bitbucket/scm/a/b"),
        ("lab.test:/gitlab/a/b", "eu/lab/a/b", "https://lab.test/gitlab/a/b"),
    ],
)
def test_url_is_mapped_to_the_origin_that_fits_best(url, path, origin):
    location = place(CACHE, ORIGINS, parse(url))
    assert (location.url, location.origin) == (f"{CACHE}/{path}", origin)


@pytest.mark.parametrize(
    ("url", "why"),
    [
        ("https://other.test/a", "not https://other.test/a"),
        ("https://lab.test/a", "not https://lab.test/a"),
        ("git@twin.test:a", "which one is meant"),
        ("https://hub.test/one/a", "hides"),
        ("https://hub.test/eu", "hides"),
        (f"{CACHE}/self/a", "origin already"),
    ],
)
def test_url_that_might_lead_elsewhere_is_not_mapped(url, why):
    with pytest.raises(NotFound, match=why):
        place(CACHE, ORIGINS, parse(url))


@pytest.mark.parametrize(
    "url", ["/srv/a", "file:///a", "ext::a b", "https://me:hidden@h/", "https://me:hidden@h/a/../b"]
)
def test_url_of_no_remote_repository_is_refused_without_its_password(url):
    with pytest.raises(UsageError) as refused:
        parse(url)
    assert "hidden" not in str(refused.value)


def test_only_tls_and_loopback_are_safe_for_credentials():
    safe = ["https://cache.test", "http://localhost:1", "http://127.0.0.2", "http://[::1]:1"]
    unsafe = ["http://cache.test", "http://127.0.0.1.test", "http://192.0.2.1"]
    assert list(filter(is_safe, safe + unsafe)) == safe
