"""An upstream's reply that one part began to read, and that another can use."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

from cacheproxy.tasks import Tasks

_WAIT = 2.0


class Paused:
    """It stays open for a moment. Asking again would move what is under way a second time."""

    def __init__(
        self, start: bytes, rest: AsyncGenerator[bytes], tasks: Tasks, asked: float = 0
    ) -> None:
        self.asked = asked
        self._start, self._rest, self._taken = start, rest, False
        tasks.spawn(self._expire())

    def resume(self) -> AsyncGenerator[bytes] | None:
        """All of it, for the first who asks in time."""
        start, taken, self._start, self._taken = self._start, self._taken, b"", True
        return None if taken else self._pieces(start)

    async def _pieces(self, start: bytes) -> AsyncGenerator[bytes]:
        async with aclosing(self._rest):
            yield start
            async for piece in self._rest:
                yield piece

    async def _expire(self) -> None:
        try:
            await asyncio.sleep(_WAIT)
        finally:
            if not self._taken:
                self._taken, self._start = True, b""
                await self._rest.aclose()
