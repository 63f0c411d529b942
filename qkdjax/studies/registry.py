"""The experiments. An entry here gives one its `+experiment=`, its line in `--help` and its Python name.

The experiment `name` is the function `name(study, *, monitor=None, **options) -> Result` of the module
`studies.name`. If it has options, the module declares them as `Options`: the config keys under `name`.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # `--help` reads this module, and should not wait for JAX
    from qkdjax.core.declare import Section
    from qkdjax.core.result import Result


class Experiment(NamedTuple):
    name: str
    question: str  # what it answers, for `--help`
    title: str  # of its report

    def function(self) -> "Callable[..., Result]":
        return getattr(importlib.import_module(f"qkdjax.studies.{self.name}"), self.name)

    def sections(self) -> "dict[str, Section]":
        """Its default options under its name, or nothing if it has none."""
        module = importlib.import_module(f"qkdjax.studies.{self.name}")
        return {self.name: module.Options()} if hasattr(module, "Options") else {}


_DECLARED = (
    Experiment(
        "sensitivity",
        "Compare the architectures and rank the levers (the main job)",
        "Which architecture, and what to change first",
    ),
    Experiment("grid", "Curves or a heatmap over any parameters", "The answer over a range of parameters"),
    Experiment("tipping", "The value at which the answer flips", "Where the answer flips"),
    Experiment(
        "optimize", "The cheapest design that meets the SLAs", "The cheapest design that meets the SLAs"
    ),
    Experiment("plan", "Which links to equip, and in which order", "Where to build"),
    Experiment(
        "scenarios", "Expected cost, tail risk and SLA chances over scenarios", "Cost and risk over scenarios"
    ),
    Experiment("global_sensitivity", "Sobol indices over uncertain parameters", "Which uncertainties matter"),
    Experiment(
        "paper",
        "The paper's whole study, its nine figures and its claims",
        "The paper's study, simulated again",
    ),
    Experiment(
        "check",
        "What was read, and each site's key margin, without simulating",
        "The network and its key margins",
    ),
)
EXPERIMENTS = {experiment.name: experiment for experiment in _DECLARED}
