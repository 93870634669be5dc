"""GET /-/gitconfig: what `attach --global` would write, for machines without Python."""

from urllib.parse import urlsplit

from aiohttp import web

from cacheproxy.config import Settings, values
from cacheproxy.gitconfig import helpers, lfs
from cacheproxy.gitconfig.credentials import group_credential_config
from cacheproxy.gitconfig.entries import render
from cacheproxy.gitconfig.places import below, gets_login
from cacheproxy.gitconfig.rewriting import rewriting, url_rules
from cacheproxy.server.exchange import logged
from cacheproxy.server.own_url import AUTHORITY, own_url

_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_PARAMETERS = ("cache", "rewrite", "allow-http-credentials", "lfs")


def install(app: web.Application, settings: Settings) -> None:
    async def gitconfig(request: web.Request) -> web.Response:
        try:
            return web.Response(text=_config(request, settings), headers=_HEADERS)
        except ValueError as error:
            return web.Response(status=400, text=f"cacheproxy: {error}\n", headers=_HEADERS)

    app.router.add_get("/-/gitconfig", logged(gitconfig))


def _config(request: web.Request, settings: Settings) -> str:
    query = request.query
    if any(name not in _PARAMETERS for name in query):
        raise ValueError(f"the only parameters are {', '.join(_PARAMETERS)}")
    cache = values.base_url(query.get("cache") or own_url(request, settings)[0])
    if not AUTHORITY.fullmatch(urlsplit(cache).netloc):  # it ends up in a shell's variables
        raise ValueError("cache: expected a plain host name")
    rewrite, allow_http, with_lfs = (
        name in query and values.switch(query[name] or "true") for name in _PARAMETERS[1:]
    )
    if (rewrite or with_lfs) and not gets_login(cache, allow_http):
        # It cannot fall back, so without the login every private repository would fail.
        raise ValueError(f"{cache} is plain HTTP; use https://, or add allow-http-credentials")
    origins = {each.prefix: each.origin for each in settings.all_origins}
    if rewrite:
        entries = [("cacheproxy.rewritesTo", cache)]
    else:
        entries = [("remote.origin.vcs", helpers.HOST), *helpers.in_config(helpers.HOST)]
    # Each prefix's credential helper drops those before it, so the longer one must come later.
    for location in (below(cache, origins, prefix) for prefix in sorted(origins, key=len)):
        entries.append(("cacheproxy.covers", f"{location.origin}/"))
        if rewrite:
            entries += rewriting(location)
        else:
            entries += helpers.route(
                location.origin, [location], nearest=False, allow_http=allow_http
            )
            if with_lfs:
                entries.append(lfs.for_lfs_alone(url_rules(location)))
                entries += group_credential_config(location)
    return render(entries, f"From {cache}/-/gitconfig.")
