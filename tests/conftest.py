import contextlib
import os
import sys
from pathlib import Path

import pytest

# Set before JAX starts, and inherited by the subprocesses that tests launch.
_CACHE = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("MPLBACKEND", "agg")

# Importing submitit and configuring logging close all handlers. That of absl, which Optax loads, would
# close pytest's captured stream with it.
with contextlib.suppress(ImportError):
    from absl import logging

    logging.get_absl_handler().python_handler.stream = sys.__stderr__


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    from qkdjax.core import compiled  # after the settings above

    compiled.make_room()
