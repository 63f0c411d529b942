"""Is quantum key distribution worth deploying on a power grid, and which lever changes the answer?"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qkdjax.core.errors import InputError
    from qkdjax.core.result import Result
    from qkdjax.estimation.estimate import estimate
    from qkdjax.estimation.evaluate import evaluate
    from qkdjax.report.folder import load, save
    from qkdjax.report.page import draw
    from qkdjax.studies.check import check
    from qkdjax.studies.global_sensitivity import global_sensitivity
    from qkdjax.studies.grid import grid
    from qkdjax.studies.optimize import optimize
    from qkdjax.studies.paper import paper
    from qkdjax.studies.scenarios import scenarios
    from qkdjax.studies.sensitivity import sensitivity
    from qkdjax.studies.tipping import tipping
    from qkdjax.study import Study

__all__ = [
    "InputError",
    "Result",
    "Study",
    "check",
    "draw",
    "estimate",
    "evaluate",
    "global_sensitivity",
    "grid",
    "load",
    "optimize",
    "paper",
    "save",
    "scenarios",
    "sensitivity",
    "tipping",
]
# Each name is imported on first use, so that `--help` need not wait for JAX. The rest have a module of
# their own name in `studies`.
_MODULES = {
    "InputError": "core.errors",
    "Result": "core.result",
    "Study": "study",
    "estimate": "estimation.estimate",
    "evaluate": "estimation.evaluate",
    "draw": "report.page",
    "load": "report.folder",
    "save": "report.folder",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'qkdjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qkdjax.{_MODULES.get(name, f'studies.{name}')}"), name)


def __dir__() -> list[str]:
    return __all__
