import contextlib
import gc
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

# Most tests take far longer to compile than to run, so XLA optimises little. `optimised` is for the others,
# and `test_solvers.py` checks that XLA's usual settings give the same numbers.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000)  # tracing makes many objects that never die, so searching them often is a waste

# Importing submitit and configuring logging close all handlers. That of absl, which Optax loads, would
# close pytest's captured stream with it.
with contextlib.suppress(ImportError):
    from absl import logging

    logging.get_absl_handler().python_handler.stream = sys.__stderr__


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    from qkdjax.core import compiled  # after the settings above

    compiled.make_room()


@pytest.fixture(scope="module")
def optimised():
    """Compile well for a file whose simulations take longer than compiling them."""
    import jax

    usual = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()  # the programs in memory do not tell the two settings apart
    yield
    jax.config.update("jax_disable_most_optimizations", usual)
    jax.clear_caches()  # later tests compare with subprocesses to the last digit
