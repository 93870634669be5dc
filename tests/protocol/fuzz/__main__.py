"""Runs all targets under atheris. An input's first byte chooses its target."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["cacheproxy"]):
    from tests.protocol.fuzz.targets import TARGETS

_ORDER = list(TARGETS)


def one_input(data: bytes) -> None:
    if data:
        _ORDER[data[0] % len(_ORDER)](data[1:])


def main() -> None:
    seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    # It outlives the run: libFuzzer ends the process itself, and leaves any finding here.
    corpus = Path(tempfile.mkdtemp(prefix="cacheproxy-fuzz-"))
    for number, seeds in enumerate(TARGETS.values()):
        for n, seed in enumerate(seeds):
            (corpus / f"seed-{number}-{n}").write_bytes(bytes([number]) + seed)
    flags = [f"-max_total_time={seconds}", "-timeout=10", f"-artifact_prefix={corpus}/"]
    atheris.Setup([sys.argv[0], str(corpus), "-max_len=2048", *flags], one_input)
    atheris.Fuzz()


main()
