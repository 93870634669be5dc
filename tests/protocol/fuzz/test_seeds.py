"""The fuzz targets without atheris: their seeds, cut short and with single bytes changed."""

import pytest

from tests.protocol.fuzz.targets import TARGETS


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.__name__)
def test_seeds_and_their_neighbours_are_parsed_or_refused(target):
    for seed in TARGETS[target]:
        target(seed)
        for at in range(min(len(seed), 200)):
            target(seed[:at])
            for byte in (b"0", b"/", b"\xff"):
                target(seed[:at] + byte + seed[at + 1 :])
