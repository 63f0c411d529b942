"""Is quantum key distribution worth deploying on a power grid, and which lever changes the answer?"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qkdjax.analysis.estimate import estimate
    from qkdjax.analysis.evaluate import evaluate
    from qkdjax.analysis.global_sensitivity import global_sensitivity
    from qkdjax.analysis.grid import grid
    from qkdjax.analysis.optimize import optimize
    from qkdjax.analysis.paper import paper
    from qkdjax.analysis.scenarios import scenarios
    from qkdjax.analysis.screen import check
    from qkdjax.analysis.sensitivity import sensitivity
    from qkdjax.analysis.tipping import tipping
    from qkdjax.errors import InputError
    from qkdjax.report.folder import load, save
    from qkdjax.report.page import draw
    from qkdjax.result import Result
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
# their own name in `analysis`.
_MODULES = {
    "InputError": "errors",
    "Result": "result",
    "Study": "study",
    "check": "analysis.screen",
    "draw": "report.page",
    "load": "report.folder",
    "save": "report.folder",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'qkdjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qkdjax.{_MODULES.get(name, f'analysis.{name}')}"), name)


def __dir__() -> list[str]:
    return __all__
