"""The settings, and what lies on this machine."""

import os
import re
import socket
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from cacheproxy.config.sources import OPTIONS
from tests.check.reading import is_clean, only
from tests.client.steps import script
from tests.support.cache import COMMAND
from tests.support.tls import issue

ORIGIN = "https://git.example.com"


@pytest.fixture
def offline(check):
    return lambda *flags, **options: check(ORIGIN, "--offline", *flags, **options)


async def test_settings_are_shown_with_their_sources_and_no_secret(offline, tmp_path):
    (token := tmp_path / "token").write_text("hush-1")
    (file := tmp_path / "c.toml").write_text(
        f'auth_ttl = "5m"\nregion = "file"\ndeny = ["a/*", "b"]\nadmin_token_file = "{token}"\n'
        '[[origins]]\nurl = "https://b.example.com"\nprefix = "b"\nwarm_token = "hush-2"\n'
    )
    env = {
        "CACHEPROXY_REGION": "e\x1b[2Ju",
        "CACHEPROXY_WARM_TOKEN": "hush-3",
        "CACHEPROXY_UPSTREAM_PROXY": "http://me:hush@4@proxy.example.com:3128",
    }
    result = await offline("--config", file, env=env)
    rows = [re.split(r"  +", line.strip()) for line in result.text.splitlines()]
    for row in [
        ["origin", ORIGIN, "--origin"],
        ["region", "e?[2Ju", "CACHEPROXY_REGION"],
        ["auth_ttl", "5m", str(file)],
        ["deny", "a/*, b", str(file)],
        ["outage_grace", "1h", "default"],
        ["admin_token", "(hidden)", "admin_token_file"],
        ["warm_token", "(hidden)", str(file)],
        ["upstream_proxy", "…@proxy.example.com:3128", "CACHEPROXY_UPSTREAM_PROXY"],
        ["origin", "https://b.example.com", str(file)],
    ]:
        assert row in rows
    assert {row[0] for row in rows} >= set(OPTIONS)
    assert is_clean(result) and "hush" not in result.text
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    "flags", [["--auth-ttl=soon"], ["--warm=a.git", "--deny=a"], [f"--origin={ORIGIN}/a.git"]]
)
async def test_what_stops_serve_stops_check(offline, flags):
    result = await offline(*flags)
    assert (result.code, result.text, result.stderr.count("\n")) == (2, "", 1)


@pytest.mark.parametrize("tls", [False, True])
async def test_beside_a_live_server(check, start_cache, origin, repo, git, tmp_path, tls):
    issue(trustme.CA(), tmp_path)
    flags = ["--tls-cert", tmp_path / "tls.crt", "--tls-key", tmp_path / "tls.key"] * tls
    cache = await start_cache(origin.url, *flags)
    (transit := cache.directory / "tmp/in-transit").touch()
    listen = cache.url.partition("//")[2]
    result = await check(origin.url, "--cache-dir", cache.directory, "--listen", listen, *flags)
    assert is_clean(result), result.text
    assert "is in use by a running server" in result.text and "a running cacheproxy" in result.text
    assert transit.exists()
    assert "but not both" in only(await check(origin.url, "--listen", listen, *flags), "warning")[0]
    await git.clone(f"{cache.url}/repo.git", "-c", "http.sslVerify=false")


async def test_directories_that_a_server_would_refuse(offline, tmp_path):
    (root := tmp_path / "theirs").mkdir()
    (root / "thesis.tex").touch()
    assert only(await offline("--cache-dir", root))[1] == "give the cache an empty directory"
    assert "name a directory" in only(await offline("--cache-dir", root / "thesis.tex/below"))[1]
    assert (await offline("--cache-dir", root, "--files-only")).code == 0
    (root / "FORMAT").write_text("99")
    assert "upgrade cacheproxy" in only(await offline("--cache-dir", root))[1]
    assert sorted(os.listdir(root)) == ["FORMAT", "thesis.tex"]


async def test_a_disk_that_is_smaller_than_the_cache(offline):
    assert "set max_size to" in only(await offline("--max-size=900PB"), "warning")[1]


async def test_ports_that_cannot_be_had(offline, origin):
    assert "another program" in only(await offline(f"--admin-listen={origin.port}"))[0]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for other in (port, f":{port}"):
        assert "the same" in only(await offline(f"--listen={port}", f"--admin-listen={other}"))[0]
    assert "plain HTTP" in only(await offline("--listen=:0"), "warning")[0]
    assert is_clean(await offline("--listen=:0", "--public-url=https://cache.example.com"))


@pytest.mark.parametrize(("version", "code"), [("2.31.8", 1), ("2.32.0", 0), (None, 1)])
async def test_git_must_be_there_and_recent(offline, tmp_path, version, code):
    if version:
        script(tmp_path / "bin/git", f"echo git version {version}")
    result = await offline(env={"PATH": str(tmp_path / "bin")})
    assert (result.code, "install git 2.32" in result.text) == (code, bool(code))


async def test_certificates(offline, tmp_path):
    flags = ("--tls-cert", tmp_path / "tls.crt", "--tls-key", tmp_path / "tls.key")

    def lasting(days: int):
        end = datetime.now(UTC) + timedelta(days)
        issue(trustme.CA().create_child_ca(), tmp_path, not_after=end)

    lasting(15)
    result = await offline(*flags, "--public-url=https://127.0.0.1")
    assert is_clean(result) and "tls_cert: for 127.0.0.1, until" in result.text
    named = await offline(*flags, "--public-url=https://cache.example.com")
    assert "does not cover cache.example.com" in only(named, "warning")[0]
    lasting(13)
    assert "which is soon" in only(await offline(*flags), "warning")[0]
    lasting(-1)
    assert "expired" in only(await offline(*flags))[0]
    before_a_reload = await offline(*flags, "--files-only")
    assert before_a_reload.code == 0 and "expired" in before_a_reload.stderr
    trustme.CA().private_key_pem.write_to_path(tmp_path / "tls.key")
    assert "the key is not that certificate's" in only(await offline(*flags))[0]
    assert (await offline(*flags, "--files-only")).code == 2
    assert "upstream_ca" in only(await offline("--upstream-ca", tmp_path / "tls.key"))[0]


@pytest.mark.parametrize(
    "words", [["check", "--offline", "--origin=http://a"], ["completion", "bash"]]
)
def test_output_into_a_closed_pipe_ends_quietly(words):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run([*COMMAND, *words], stdout=pipe, stderr=subprocess.PIPE, timeout=60)
    assert (done.returncode, done.stderr) == (141, b"")
