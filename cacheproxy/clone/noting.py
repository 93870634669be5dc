"""What to note of a history once it holds the answer to a request. No I/O happens here."""

from collections.abc import Iterable, Sequence

from cacheproxy.clone.scope import Scope
from cacheproxy.errors import ShallowOrigin
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import shallow_info
from cacheproxy.store.notes import Notes, ShallowFiles

_MAX_SHALLOW_TIPS, _MAX_BOUNDARY = 8, 256


def boundary_after(request: Request, preamble: bytes) -> list[bytes]:
    """The shallow commits of whoever sent `request`, once they have its answer."""
    shallow, unshallow = shallow_info(preamble, request.object_format)
    if shallow and not (request.deepens or request.shallows):
        raise ShallowOrigin
    return sorted({*request.shallows, *shallow} - {*unshallow})


def with_history(notes: Notes, request: Request, scope: Scope, boundary: list[bytes]) -> Notes:
    # Git wants HEAD first, and that is the tip to count as the newest.
    tips = list(reversed(request.wants))
    if not scope.trees:
        return notes.plus(Notes(treeless=[] if boundary else tips))
    new = Notes(shallow=tips, boundary=boundary) if boundary else Notes(whole=tips)
    return notes.plus(new, unshallowed={*request.shallows} - {*boundary})


def with_files(notes: Notes, tips: Sequence[bytes], depth: int, boundary: Iterable[bytes]) -> Notes:
    """Without a boundary, they are noted only if the history is noted as whole."""
    if not (boundary := tuple(boundary)):
        whole = set(notes.whole)
        return notes.plus(Notes(with_files=[tip for tip in reversed(tips) if tip in whole]))
    if depth <= 1 and len(tips) == 1 and tips[0] in boundary:
        boundary = (tips[0],)
    if not depth or len(tips) > _MAX_SHALLOW_TIPS or len(boundary) > _MAX_BOUNDARY:
        return notes
    return notes.plus(
        Notes(shallow_files=[ShallowFiles(t, depth, boundary) for t in reversed(tips)])
    )


def after_intake(
    request: Request, scope: Scope, boundary: list[bytes], all_files: bool, notes: Notes
) -> Notes:
    notes = with_history(notes, request, scope, boundary)
    return with_files(notes, request.wants, scope.depth, boundary) if all_files else notes


def after_packing(
    request: Request, scope: Scope, boundary: list[bytes], all_files: bool, notes: Notes
) -> Notes:
    """The walk has shown what is here, which may be more than the downloads told."""
    if request.is_clone and not scope.cut:
        notes = with_history(notes, request, scope, [])
    return with_files(notes, request.wants, scope.depth, boundary) if all_files else notes


def with_large(notes: Notes, blobs: Iterable[bytes], limit: int) -> Notes:
    return notes.plus(Notes(large=dict.fromkeys(blobs, limit)))
