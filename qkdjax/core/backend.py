"""What JAX computes on. Nothing else in the package asks it, so that `run.layout` can overrule the answer."""

import jax


def is_cpu() -> bool:
    """Return whether JAX has found no accelerator. Asking starts JAX, which fixes its devices."""
    return jax.default_backend() == "cpu"


def device_bytes() -> int | None:
    """Return the memory that JAX may use on its smallest device, or None if they do not say, as on a CPU."""
    allowed = []
    for device in jax.local_devices():
        statistics = device.memory_stats() or {}
        if "bytes_limit" not in statistics:
            return None
        allowed.append(statistics["bytes_limit"])
    return min(allowed)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether `error` says that a device had no memory for a program."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
