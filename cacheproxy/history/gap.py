"""Fills the gap between a history and a request, where that costs no more than the request."""

from dataclasses import replace

from cacheproxy.history.pull import Puller, read_held
from cacheproxy.history.selection import Selection, Walker
from cacheproxy.history.shape import Shape
from cacheproxy.protocol.request import Request


async def known_commits(walker: Walker, request: Request) -> set[bytes]:
    """Those of the client's haves and shallow commits that are here."""
    if request.is_clone:
        return set()
    types = await walker.types([*request.haves, *request.shallows])
    return {oid for oid, type_ in types.items() if type_ == b"commit"}


def can_try(request: Request, shape: Shape, known: set[bytes], *, ahead: bool) -> bool:
    """Git passes over commits that it does not know, and would send too little or too much.

    A client is `ahead` if it has a tip of the origin's that is not here.
    """
    if shape.from_boundary and not known.issuperset(request.shallows):
        return False
    return request.is_clone or (bool(known) and not ahead)


async def select(walker: Walker, request: Request, shape: Shape) -> Selection | None:
    selection = await walker.select(request, shape)
    if shape.from_boundary and not selection.revisions:
        # Git has promised the whole history without walking it. The origin's may be shallow.
        held = await read_held(walker.history, shape)
        if not await walker.is_whole(request.wants + request.shallows, held.whole, shape):
            return None
    return selection


async def pull_for_clone(
    walker: Walker, puller: Puller, request: Request, shape: Shape, *, holds_blobs: bool
) -> bool:
    """False if nothing here would make the download smaller than the clone."""
    held = await read_held(walker.history, shape)
    # To cut by date, git reads the commits beyond the cut too, so it needs the whole history.
    if request.values(b"deepen-since"):
        if held.whole:
            await puller.whole(request.wants, shape, held)
        return bool(held.whole)
    if not (held.whole or (shape.cut and held.shallow) or (holds_blobs and not puller.with_blobs)):
        return False
    if shape.cut:
        await puller.shallow(request, shape, held)
    else:
        await puller.whole(request.wants, shape, held)
    return True


async def pull_for_fetch(
    walker: Walker, puller: Puller, request: Request, shape: Shape, known: set[bytes]
) -> bool:
    """False unless only the new commits are missing: the rest would cost more than the fetch."""
    if not (haves := [have for have in request.haves if have in known]):
        return False
    by_depth = shape.cut and not request.values(b"deepen-since")
    held = await read_held(walker.history, shape)
    if not by_depth and held.whole and await walker.is_whole(haves[:1], held.whole, shape):
        wants = request.wants + request.shallows * shape.from_boundary
        await puller.whole(wants, shape, held, haves[:1])
        return True
    if not by_depth and (request.deepens or not request.shallows):
        return False
    if not known.issuperset(request.shallows):  # the client's history goes deeper than ours
        return False
    # Could the same request be answered for the commit that the client has?
    depth = [argument for argument in request.arguments if argument.startswith(b"deepen")]
    same = replace(request, wants=haves[:1], haves=haves[:1], version=2, raw=b"")
    if not await walker.can_select(replace(same, arguments=[*depth, b"done"]), shape):
        return False
    await puller.shallow(request, shape, held, haves)
    return True
