"""Two offices behind one regional cache."""

from collections import defaultdict

from benchmarks.cases.checkouts import time_checkout
from benchmarks.report import CACHE, ORIGIN, Row, Samples, Target
from benchmarks.rig import Rig


def second_office(rig: Rig) -> list[Row]:
    objects: Samples = defaultdict(list)
    wan: Samples = defaultdict(list)
    with rig.scratch() as scratch, rig.cache() as region:
        name = rig.publish(rig.git_dir)
        with rig.cache("--parent", region.url) as first:
            time_checkout(rig, scratch, f"{first.url}/{name}")
        misses = region.metric("cacheproxy_objects_total", result="miss")
        with rig.cache("--parent", region.url) as second:
            for column, base in ((CACHE, second.url), (ORIGIN, rig.origin.far_url)):
                before = rig.settled_traffic()
                time_checkout(rig, scratch, f"{base}/{name}")
                wan[column].append((rig.settled_traffic() - before).total / 1e3)
            missed = region.metric("cacheproxy_objects_total", result="miss") - misses
            # What the office did not get as the region's hits, it got from the origin itself.
            bypassed = (
                len(rig.head_blobs)
                - missed
                - region.metric("cacheproxy_objects_total", result="hit")
            )
            objects[CACHE].append(missed + bypassed)
            objects[ORIGIN].append(len(rig.head_blobs))
    label = "second office's first checkout"
    return [
        Row(f"{label}, from the origin", "objects", dict(objects), Target("at most", 0)),
        Row(f"{label}, WAN bytes", "kB", dict(wan), Target("at most", 5)),
    ]
