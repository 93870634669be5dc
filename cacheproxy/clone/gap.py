"""Fills the gap between a history and a request, where that costs no more than the request."""

from dataclasses import replace

from cacheproxy.clone.pull import Puller, read_held
from cacheproxy.clone.scope import Scope
from cacheproxy.clone.selection import Selection, Walker
from cacheproxy.protocol.request import Request


async def known_commits(walker: Walker, request: Request) -> set[bytes]:
    """Those of the client's haves and shallow commits that are here."""
    if request.is_clone:
        return set()
    types = await walker.types([*request.haves, *request.shallows])
    return {oid for oid, type_ in types.items() if type_ == b"commit"}


def can_try(request: Request, scope: Scope, known: set[bytes], *, ahead: bool) -> bool:
    """Git passes over commits that it does not know, and would send too little or too much.

    A client is `ahead` if it has a tip of the origin's that is not here.
    """
    if scope.from_boundary and not known.issuperset(request.shallows):
        return False
    return request.is_clone or (bool(known) and not ahead)


async def select(walker: Walker, request: Request, scope: Scope) -> Selection | None:
    selection = await walker.select(request, scope)
    if scope.from_boundary and not selection.revisions:
        # Git has promised the whole history without walking it. The origin's may be shallow.
        held = await read_held(walker.history, scope)
        if not await walker.is_whole(request.wants + request.shallows, held.whole, scope):
            return None
    return selection


async def pull_for_clone(
    walker: Walker, puller: Puller, request: Request, scope: Scope, *, holds_blobs: bool
) -> bool:
    """False if nothing here would make the download smaller than the clone."""
    held = await read_held(walker.history, scope)
    # To cut by date, git reads the commits beyond the cut too, so it needs the whole history.
    if request.values(b"deepen-since"):
        if held.whole:
            await puller.whole(request.wants, scope, held)
        return bool(held.whole)
    if not (held.whole or (scope.cut and held.shallow) or (holds_blobs and not puller.with_blobs)):
        return False
    if scope.cut:
        await puller.shallow(request, scope, held)
    else:
        await puller.whole(request.wants, scope, held)
    return True


async def pull_for_fetch(
    walker: Walker, puller: Puller, request: Request, scope: Scope, known: set[bytes]
) -> bool:
    """False unless only the new commits are missing: the rest would cost more than the fetch."""
    if not (haves := [have for have in request.haves if have in known]):
        return False
    by_depth = scope.cut and not request.values(b"deepen-since")
    held = await read_held(walker.history, scope)
    if not by_depth and held.whole and await walker.is_whole(haves[:1], held.whole, scope):
        wants = request.wants + request.shallows * scope.from_boundary
        await puller.whole(wants, scope, held, haves[:1])
        return True
    if not by_depth and (request.deepens or not request.shallows):
        return False
    if not known.issuperset(request.shallows):  # the client's history goes deeper than ours
        return False
    # Could the same request be answered for the commit that the client has?
    depth = [argument for argument in request.arguments if argument.startswith(b"deepen")]
    same = replace(request, wants=haves[:1], haves=haves[:1], version=2, raw=b"")
    if not await walker.can_select(replace(same, arguments=[*depth, b"done"]), scope):
        return False
    await puller.shallow(request, scope, held, haves)
    return True
