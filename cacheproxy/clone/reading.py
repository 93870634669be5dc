"""One request's reading of a reply: from the spool while it is built, or from its file."""

import os
from collections.abc import AsyncGenerator
from contextlib import ExitStack

from cacheproxy.clone.reply import Opening, Reply
from cacheproxy.errors import SharedWorkFailed
from cacheproxy.protocol import pack
from cacheproxy.sharing import Share
from cacheproxy.store.files import FileParts
from cacheproxy.tally import Tally


class Reading:
    """Raises SharedWorkFailed where another try would build the reply anew."""

    def __init__(self, share: Share[Reply], *, is_repeat: bool) -> None:
        self.sent = 0  # bytes of the pack
        self.is_stale = False  # a file that it needs is gone
        self.reply, self.is_repeat, self._share = share.work, is_repeat, share
        self._ended = False

    async def opening(self) -> Opening:
        with self._share.waiting():
            return await self.reply.wait_until_begun()

    def preamble(self) -> bytes:
        assert self.reply.opening
        return self.reply.opening.preamble

    def progress(self) -> bytes:
        """An upstream's messages since the last call."""
        messages = self.reply.upstream.progress
        return b"".join(messages.popleft() for _ in range(len(messages) * self._share.leads))

    async def pack(self) -> AsyncGenerator[bytes | FileParts]:
        with ExitStack() as files:
            async for piece in self._from_file(files) if self.is_repeat else self._follow(files):
                self.sent += len(piece) if isinstance(piece, bytes) else piece.size
                yield piece
        self._ended = True

    def account(self, tally: Tally) -> None:
        reply, upstream, leads = self.reply, self.reply.upstream, self._share.leads
        if leads and upstream.passed_on:
            tally.passed_on = upstream.passed_on
            tally.bytes["passthrough"] += self.sent
            return
        if leads and reply.lost:
            tally.not_kept = reply.lost.uncached
        objects = 0 if self.is_repeat else min(reply.count, upstream.objects)
        size = 0 if self.is_repeat else min(self.sent, upstream.size)
        result, source = ("miss", "upstream") if leads else ("coalesced", "coalesced")
        tally.bytes.update({"cache": self.sent - size, source: size})
        if self._ended:
            tally.objects.update({"hit": reply.count - objects, result: objects})

    async def _follow(self, files: ExitStack) -> AsyncGenerator[bytes | FileParts]:
        with self._share.waiting():
            async for piece in self.reply.spool.read(self):
                if not self.sent and (base := self._open_base(files)):
                    yield piece[: pack.HEADER_SIZE]
                    for entries in base:
                        yield entries
                    piece = piece[pack.HEADER_SIZE :]
                yield piece

    async def _from_file(self, files: ExitStack) -> AsyncGenerator[bytes | FileParts]:
        base, size = self._open_base(files), self.reply.spool.size
        try:
            fd = os.open(self.reply.path, os.O_RDONLY)
        except OSError:
            raise self._stale() from None
        files.callback(os.close, fd)
        if base:
            yield pack.header(self.reply.count)
        for entries in (*base, FileParts(fd, [(pack.HEADER_SIZE * bool(base), size)])):
            yield entries

    def _open_base(self, files: ExitStack) -> list[FileParts]:
        base = self.reply.opening and self.reply.opening.base
        try:
            return base.open(files) if base else []
        except OSError:
            raise self._stale() from None

    def _stale(self) -> SharedWorkFailed:
        self.is_stale = True
        return SharedWorkFailed()
