"""The HTTP server."""

import os

# Before numpy loads. Nothing here does algebra, and each of its threads would take memory.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
