import contextlib
import os
from pathlib import Path

# Set before JAX starts, and inherited by the subprocesses that tests launch.
_CACHE = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("MPLBACKEND", "agg")

# Importing submitit closes all logging handlers. Once Optax has loaded absl, whose handler holds pytest's
# captured stream, that would close the stream too.
with contextlib.suppress(ImportError):
    import submitit  # noqa: F401
