"""Settings, from flags, then the environment, then a TOML file."""

from cacheproxy.config.settings import OriginSettings, Settings
from cacheproxy.config.sources import add_flags, load, read_secret

__all__ = ["OriginSettings", "Settings", "add_flags", "load", "read_secret"]
