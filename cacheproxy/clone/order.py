"""What a reply is to answer."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from cacheproxy.clone.scope import Scope
from cacheproxy.errors import Uncached
from cacheproxy.protocol.ids import Ids
from cacheproxy.protocol.request import Request
from cacheproxy.refs.tags import Tags
from cacheproxy.store.entry import Repository
from cacheproxy.upstream.origins import Route


@dataclass(frozen=True)
class Order:
    route: Route
    repository: Repository
    request: Request
    scope: Scope
    tags: Tags  # that the client was shown
    passed_on: Uncached | None = None  # for a lazy fetch whose objects the store cannot hold
    listed: tuple[int, ...] = ()  # the places of the haves that a ref listing named
    prebuilt: bool = False  # no client has asked yet, so it is built only if that is cheap

    @cached_property
    def key(self) -> bytes:
        """Holds no credential: each caller has a verdict, and the reply follows from ids alone."""
        request = self.request
        arguments = sorted(set(request.arguments) - {b"no-progress"})
        parts = (self.repository, request.version, request.dialect, arguments, self.tags.digest)
        digest = hashlib.blake2b(repr(parts).encode())
        wants = request.wants
        in_order = [wants.array.tobytes()] if isinstance(wants, Ids) else sorted(wants)
        for oids in (in_order, request.haves, sorted(request.shallows)):
            digest.update(b"%d:%b" % (len(oids), b"".join(oids)))
        return digest.digest()

    @property
    def ends_in_a_pack(self) -> bool:
        """Its preamble can then go out early: no upstream would negotiate otherwise."""
        return self.request.version == 2 and b"done" in self.request.arguments
