"""What the server is doing for its clients."""

from cacheproxy.config import Settings
from cacheproxy.server.limits import Limits
from cacheproxy.server.usage import Usage


class Load:
    def __init__(self, settings: Settings) -> None:
        self.requests = 0
        self.draining = False
        self.limits, self.usage = Limits(settings), Usage()

    def served(self) -> dict[str, int]:
        return self.usage.served()
