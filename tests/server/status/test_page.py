"""The status page in headless Chromium."""

import contextlib
import shlex
import shutil

import aiohttp
import pytest
from aiohttp import web

from tests.support import lfs
from tests.support.faults import answer
from tests.support.git import checked_out, clean_environment, run
from tests.support.waiting import PATIENCE

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
expect.set_options(timeout=PATIENCE * 1000)

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
async def page():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("chromium is not installed")
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=program, args=QUIET)
        page = await browser.new_page(permissions=["clipboard-read", "clipboard-write"])
        await page.clock.install()
        faults = []
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
        yield page
        await browser.close()
    assert not faults


async def poll_until(page, selector: str, text: str) -> None:
    await page.clock.run_for(5000)
    await expect(page.locator(selector)).to_have_text(text)


@contextlib.asynccontextmanager
async def behind_prefix(cache):
    async def forward(request: web.Request) -> web.Response:
        async with aiohttp.request("GET", cache.url + request.match_info["rest"]) as reply:
            return web.Response(body=await reply.read(), status=reply.status, headers=reply.headers)

    app = web.Application()
    app.router.add_get("/tools/git{rest:.*}", forward)
    runner = web.AppRunner(app, shutdown_timeout=0.05)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}/tools/git"
    finally:
        await runner.cleanup()


async def test_page_follows_a_cache_from_idle_through_traffic_to_an_outage(
    page, origin, repo, start_cache, git
):
    parent = await start_cache(origin.url)
    cache = await start_cache(origin.url, "--parent", parent.url, "--prefix", "work")
    asked = set()
    page.on("request", lambda request: asked.add(request.url))
    await page.goto(cache.url)
    await expect(page.locator("#now")).to_have_text("\N{EN DASH}")
    await expect(page.locator("#chart")).to_contain_text("No objects wanted")
    await expect(page.locator("li code")).to_have_text([parent.url, origin.url])

    await page.get_by_role("button").first.click()
    await expect(page.get_by_role("button").first).to_have_text("Copied")
    line = await page.evaluate("navigator.clipboard.readText()")
    _, *words = shlex.split(line.replace("GROUP/REPO.git", repo.name))
    for name in "abcd":
        await git(*words, name)
    assert checked_out(git.home / "d") == repo.files
    await cache.idle()
    await poll_until(page, "#now", "75.0%")
    await expect(page.locator("li .state")).to_have_text(["up", "up"])
    for part in ("circle.dot", "rect.hit", "rect.miss"):
        await expect(page.locator(f"#chart {part}").first).to_be_visible()
    assert repo.name not in await page.content()

    origin.always(answer(503))
    await git("ls-remote", f"{cache.url}/work/{repo.name}", check=False)
    await poll_until(page, "#state", "Origin down")
    await expect(page.locator("li").last).to_contain_text("it answers HTTP 503")
    await cache.stop()
    await poll_until(page, "#state", "No answer from the cache; retrying")
    assert asked == {f"{cache.url}/", f"{cache.url}/-/stats"}


async def test_page_works_behind_a_prefix_and_without_the_clipboard_api(page, cache):
    async with behind_prefix(cache) as base:
        for url in (base, f"{base}/"):
            await page.goto(url)
            line = f"cacheproxy attach --cache {base}"
            await expect(page.locator(".command code").last).to_have_text(line)
        await page.evaluate("navigator.clipboard.writeText = undefined")
        await page.get_by_role("button").last.click()
        await expect(page.get_by_role("button").last).to_have_text("Copied")
        assert await page.evaluate("navigator.clipboard.readText()") == line


async def test_line_that_fetches_the_config_works_as_shown(page, git, origin, repo, cache):
    await page.goto(cache.url)
    line = await page.locator(".command code", has_text="/-/gitconfig").inner_text()

    await run("sh", "-ec", line, cwd=git.home, env=clean_environment(git.home))
    work = await git.clone(f"{origin.url}/{repo.name}")

    assert (await git("remote", "get-url", "origin", cwd=work)).text.startswith(origin.url)
    assert (await cache.objects())["miss"]


async def test_page_shows_settings_as_text_on_a_phone_in_light_and_dark(page, origin, start_cache):
    region, public = "<img src=x>" + "long" * 20, "https://cache.example.com/git"
    cache = await start_cache(origin.url, "--region", region, "--public-url", public)
    await page.set_viewport_size({"width": 360, "height": 700})
    response = await page.goto(cache.url)
    assert "default-src 'none'" in response.headers["content-security-policy"]
    await expect(page.locator("#region")).to_have_text(region)
    await expect(page.locator(".command code").first).to_contain_text(f"{public}/GROUP/REPO.git")
    assert await page.evaluate("document.documentElement.scrollWidth") <= 360
    for scheme, colour in [("light", "rgb(244, 246, 248)"), ("dark", "rgb(14, 19, 24)")]:
        await page.emulate_media(color_scheme=scheme)
        await expect(page.locator("body")).to_have_css("background-color", colour)


async def test_page_says_why_a_request_was_not_cached(page, git, url, cache):
    await page.set_viewport_size({"width": 360, "height": 700})
    await page.goto(cache.url)
    await expect(page.locator("#reasons")).to_contain_text("Every request so far could be cached")
    await expect(page.locator("#setup .note").first).to_have_text("Clone through this cache")
    await git.clone(url, "--bare", "--filter=tree:5")
    await cache.idle()
    await poll_until(page, "#reasons td code", "origin_only")
    await expect(page.locator("#reasons td")).to_contain_text(["To do: Use --depth", "1", "1"])
    assert await page.evaluate("document.documentElement.scrollWidth") <= 360


async def test_lfs_has_figures_of_its_own_once_it_is_used(page, origin, url, cache, client):
    await page.goto(cache.url)
    await expect(page.locator("#now")).to_be_visible()
    await expect(page.locator("#lfs")).to_be_hidden()
    origin.lfs.add("repo.git", {"a.bin": (content := bytes(1024))})
    for _ in range(4):
        await lfs.get(client, url, content)
        await lfs.counted(cache)
    await poll_until(page, "#lfs-total", "75.0%")
    await expect(page.locator("#lfs-saved")).to_contain_text("3")
    await expect(page.locator("#lfs-disk-note")).to_contain_text("1 object")
    await expect(page.locator("#total")).to_have_text("\N{EN DASH}")
    for row in ("", "lfs-"):
        boxes = [await page.locator(f"#{row}{name}").bounding_box() for name in ("now", "disk")]
        assert boxes[0]["y"] == boxes[1]["y"]
