"""The kinds of clone that a repository's clients ask for, which a warm prebuilds."""

from collections.abc import Iterator
from typing import NamedTuple

from cachetools import LRUCache, TTLCache

from cacheproxy.clone.order import Order
from cacheproxy.clone.scope import Scope
from cacheproxy.protocol.refs import HEAD, Ref
from cacheproxy.protocol.request import BLOBLESS, Request
from cacheproxy.refs.tags import NO_TAGS, Tags
from cacheproxy.store.entry import Repository
from cacheproxy.upstream.origins import Route

# A kind is remembered over a weekend.
_MAX_KINDS, _KEPT_FOR, _MAX_REPOSITORIES = 4, 3 * 86400.0, 4096


class _Kind(NamedTuple):
    arguments: frozenset[bytes]
    all_refs: bool  # else it wants HEAD
    with_tags: bool


_ALWAYS = frozenset({b"thin-pack", b"ofs-delta", b"done"})
# As `git clone` sends them: with --depth=1, blobless and plain.
_UNTIL_ONE_IS_SEEN = (
    _Kind(_ALWAYS | {b"deepen 1", b"include-tag"}, all_refs=False, with_tags=True),
    _Kind(_ALWAYS | {BLOBLESS}, all_refs=True, with_tags=False),
    _Kind(_ALWAYS, all_refs=True, with_tags=False),
)


class UsualClones:
    def __init__(self) -> None:
        self._seen: LRUCache[Repository, TTLCache[_Kind, None]] = LRUCache(_MAX_REPOSITORIES)

    def note(self, order: Order) -> None:
        request = order.request
        if request.is_clone and request.version == 2 and not order.passed_on:
            arguments = frozenset(request.arguments) - {b"no-progress"}
            kinds = self._seen.get(order.repository) or TTLCache(_MAX_KINDS, _KEPT_FOR)
            kinds[_Kind(arguments, len(request.wants) > 1, bool(order.tags.targets))] = None
            self._seen[order.repository] = kinds

    def orders(self, route: Route, repository: Repository, listed: list[Ref]) -> Iterator[Order]:
        """What clients will ask for once they have been shown these refs."""
        every = list(dict.fromkeys(ref.oid for ref in listed))
        head = [ref.oid for ref in listed if ref.name == HEAD]
        tags = Tags.of({ref.oid: ref.peeled for ref in listed if ref.peeled})
        for kind in list(self._seen.get(repository) or _UNTIL_ONE_IS_SEEN):
            request = Request("fetch", repository.object_format, arguments=sorted(kind.arguments))
            request.wants = every if kind.all_refs else head
            if scope := Scope.of(request):
                shown = tags if kind.with_tags else NO_TAGS
                yield Order(route, repository, request, scope, shown, prebuilt=True)
