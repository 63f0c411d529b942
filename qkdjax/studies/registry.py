"""The experiments by name.

An experiment is a function `(study, *, monitor=None, **options) -> Result`. If it has options, its module
declares them as `Options`, and they are the config keys under the experiment's name.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `--help` reads this module, and should not wait for JAX
    from qkdjax.core.declare import Section
    from qkdjax.core.result import Result

# The module of each experiment, and what it answers.
EXPERIMENTS = {
    "sensitivity": ("sensitivity", "Compare the architectures and rank the levers (the main job)"),
    "grid": ("grid", "Curves or a heatmap over any parameters"),
    "tipping": ("tipping", "The value at which the answer flips"),
    "optimize": ("optimize", "The cheapest design that meets the SLAs"),
    "scenarios": ("scenarios", "Expected cost, tail risk and SLA chances over scenarios"),
    "global_sensitivity": ("global_sensitivity", "Sobol indices over uncertain parameters"),
    "paper": ("paper", "The paper's whole study, its nine figures and its claims"),
    "check": ("check", "What was read, and each site's key margin, without simulating"),
}


def experiment(name: str) -> "tuple[Callable[..., Result], type[Section] | None]":
    """An experiment's function, and its options if it has any."""
    module = importlib.import_module(f"qkdjax.studies.{EXPERIMENTS[name][0]}")
    return getattr(module, name), getattr(module, "Options", None)
