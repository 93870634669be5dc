"""The status page and its figures, for those who have no Prometheus."""

from cacheproxy.server.status.report import Sources
from cacheproxy.server.status.routes import install
from cacheproxy.server.status.timeline import Timeline

__all__ = ["Sources", "Timeline", "install"]
