"""What a reply was made of, for the metrics and the log."""

from collections import Counter
from dataclasses import dataclass, field

from cacheproxy.errors import Uncached


@dataclass(slots=True)
class Tally:
    """Wanted objects by result, and bytes by source."""

    objects: Counter[str] = field(default_factory=Counter)
    bytes: Counter[str] = field(default_factory=Counter)
    is_lfs: bool = False  # those have metrics of their own
    passed_on: Uncached | None = None  # why an upstream answered the request itself
    not_kept: Uncached | None = None  # why its pack is not stored; that is counted where it happens
