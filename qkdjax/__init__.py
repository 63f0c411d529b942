"""Is quantum key distribution worth deploying on a power grid, and which lever changes the answer?

This module is the public API, which docs/api.md describes. A `Study` holds a checked config and its network.
`evaluate` and `estimate` give its metrics, and each experiment is a function from a study to a `Result`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from qkdjax.studies import registry as _registry

if TYPE_CHECKING:  # a name that is not listed here works too, but type checkers see it as Any
    from qkdjax.core.errors import InputError as InputError
    from qkdjax.core.result import Result as Result
    from qkdjax.estimation.estimate import estimate as estimate
    from qkdjax.estimation.evaluate import evaluate as evaluate
    from qkdjax.report.folder import load as load
    from qkdjax.report.folder import save as save
    from qkdjax.report.page import draw as draw
    from qkdjax.report.page import figures as figures
    from qkdjax.studies.check import check as check
    from qkdjax.studies.global_sensitivity import global_sensitivity as global_sensitivity
    from qkdjax.studies.grid import grid as grid
    from qkdjax.studies.optimize import optimize as optimize
    from qkdjax.studies.paper import paper as paper
    from qkdjax.studies.plan import plan as plan
    from qkdjax.studies.scenarios import scenarios as scenarios
    from qkdjax.studies.sensitivity import sensitivity as sensitivity
    from qkdjax.studies.tipping import tipping as tipping
    from qkdjax.study import Study as Study

    __version__: str

# The module of each public name. It is imported on first use, so that `--help` need not wait for JAX.
_MODULES = {
    "InputError": "core.errors",
    "Result": "core.result",
    "Study": "study",
    "estimate": "estimation.estimate",
    "evaluate": "estimation.evaluate",
    "draw": "report.page",
    "figures": "report.page",
    "load": "report.folder",
    "save": "report.folder",
}
_MODULES.update({name: f"studies.{name}" for name in _registry.EXPERIMENTS})

if not TYPE_CHECKING:  # type checkers cannot read a computed list, and would hide the names above
    __all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    """Return a public name, importing its module if that has not happened yet."""
    if name == "__version__":
        from importlib import metadata  # slow to import, and seldom needed

        return metadata.version("qkdjax")
    if name not in _MODULES:
        raise AttributeError(f"module 'qkdjax' has no attribute {name!r}")
    module = importlib.import_module(f"qkdjax.{_MODULES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    """List the public names, imported or not, for completion at a prompt."""
    return [*_MODULES, "__version__"]
