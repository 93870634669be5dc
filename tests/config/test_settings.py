import re
from pathlib import Path

import pytest

from cacheproxy import config
from cacheproxy.cli import main
from cacheproxy.config.sources import OPTIONS
from cacheproxy.errors import UsageError
from cacheproxy.units import parse_duration, parse_size

ROOT = Path(__file__).parents[2]
ORIGIN = {"origin": "https://git.example.com"}


@pytest.mark.parametrize("example", sorted((ROOT / "config").glob("*.toml")), ids=lambda p: p.name)
def test_examples_load(example):
    assert config.load({"config": example}, {}).all_origins[0].origin.startswith("https://git")


def test_every_setting_is_documented():
    manual = (ROOT / "docs/configuration.md").read_text()
    rows = (f"| `{name}`{' †' * option.needs_restart} |" for name, option in OPTIONS.items())
    assert [row for row in rows if row not in manual] == []


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    file = tmp_path / "c.toml"
    file.write_text('origin = "http://file"\nauth-ttl = 1\nmax_size = "1GiB"\n')
    environ = {
        "CACHEPROXY_CONFIG": str(file),
        "CACHEPROXY_ORIGIN": "http://variable",
        "CACHEPROXY_AUTH_TTL": "2",
    }
    settings = config.load({"origin": "http://flag"}, environ)
    assert (settings.origin, settings.auth_ttl, settings.max_size) == ("http://flag", 2, 2**30)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_saved_on_windows(tmp_path, encoding):
    file = tmp_path / "c.toml"
    file.write_bytes('origin = "HTTPS://Host:443/a/"\r\ncache_dir = "/é"\r\n'.encode(encoding))
    settings = config.load({"config": file}, {})
    assert (settings.origin, settings.cache_dir) == ("https://host/a", Path("/é"))


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("50GB", 50 * 10**9),
        ("50 GiB", 50 << 30),
        ("50Gi", 50 << 30),
        ("1.5t", 15 * 10**11),
        ("7", 7),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "seconds"), [("5m", 300), ("60", 60), ("1h 30m", 5400), ("2 Minutes", 120), ("0", 0)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ('max_sise = "1GB"', "did you mean max_size"),
        ('max_size = "lots"', "max_size: 'lots'"),
        ("max_size = 50", "is the unit missing"),
        ("max_size = 50GB", "check max_size"),
        ('max_size = "1,5GB"', "max_size"),
        ("auth_ttl = -1", "auth_ttl"),
        ("auth_ttl = true", "auth_ttl"),
        ('auth_ttl = "1h30"', "auth_ttl"),
        ('listen = "host:99999"', "listen"),
        ('listen = ["a"]', "listen"),
        ('[[origins]]\nprefix = "a"', "origin is not set"),
        ('[[origins]]\norigin = "http://b"', "two origins"),
        ('[[origins]]\norigin = "http://b"\nprefix = "-"', "prefix"),
        ('[[origins]]\norigin = "http://b"\nmax_size = "1GB"', "belongs above"),
        ('parents = ["https://git.example.com/"]', "asked last"),
        ('trusted_proxies = ["10.0.0.1", "proxy.example.com"]', "trusted_proxies: 'proxy"),
        ('trusted_proxy = "10.0.0.1/8"', "a range such as"),
        ('tls_cert = "/no/such"', "tls_cert"),
        ('upstream_proxy = "socks5://me:secret@host"', "upstream_proxy"),
    ],
)
def test_a_mistake_is_one_line_that_names_it(tmp_path, line, named):
    file = tmp_path / "c.toml"
    file.write_text(line + "\n")
    with pytest.raises(UsageError, match=named) as caught:
        config.load({**ORIGIN, "config": file}, {})
    assert "\n" not in str(caught.value) and "secret" not in str(caught.value)


def test_a_misspelt_variable_is_refused_but_those_of_kubernetes_are_not():
    links = {
        "CACHEPROXY_PORT": "tcp://192.0.2.1:80",
        "CACHEPROXY_SERVICE_HOST": "192.0.2.1",
        "CACHEPROXY_NGINX_SERVICE_PORT_HTTP": "80",
        "CACHEPROXY_PORT_80_TCP_PROTO": "tcp",
    }
    assert config.load(ORIGIN, links) == config.load(ORIGIN, {})
    with pytest.raises(UsageError, match="CACHEPROXY_PORT"):
        config.load(ORIGIN, {"CACHEPROXY_PORT": "8080"})


def test_a_password_in_the_origin_is_refused_and_not_echoed(capsys):
    assert main(["serve", "--origin", "https://me:secret@git.example.com"]) == 2
    error = capsys.readouterr().err
    assert "--origin" in error and "secret" not in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("url", "host"),
    [
        ("https://git.example.com/team/app.git/", "https://git.example.com"),
        ("https://GitHub.com/curl/curl", "https://github.com"),
        ("https://dev.azure.com/org/project/_git/app", "https://dev.azure.com"),
        ("https://github.com/curl", None),
        ("https://gitlab.com/group/subgroup", None),
        ("https://dev.azure.com/org/project/_git", None),
        ("https://example.git/git", None),
    ],
)
def test_a_repository_is_no_origin(url, host):
    if not host:
        assert config.load({"origin": url}, {}).origin == url
        return
    with pytest.raises(UsageError, match=f"--origin: .* one repository's URL.* such as {host},"):
        config.load({"origin": url}, {})


def test_help_puts_each_flag_under_a_purpose(capsys):
    with pytest.raises(SystemExit):
        main(["serve", "--help"])
    sections = {part.partition(":")[0]: part for part in capsys.readouterr().out.split("\n\n")}
    assert re.findall(r"--[a-z-]+", sections["options"]) == ["--help", "--config"]
    assert "--tls-cert" in sections["serving clients"] and "--max-wants" in sections["limits"]
