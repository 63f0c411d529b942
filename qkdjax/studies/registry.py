"""The experiments. An entry here gives one its `+experiment=`, its line in `--help` and its Python name.

The experiment `name` is the function `name(study, *, monitor=None, **options) -> Result` of the module
`studies.name`. That module may also define:

- `Options`, the section of the config keys under `name`;
- `answers(result)`, which yields the tables that the terminal shows after a run;
- `headlines(rows)`, which gives a job's cells in the tables that the terminal shows after a sweep.

`studies/answers.py` says more of the last two. Modules are imported on first use, since `--help` reads this
one and should not wait for JAX.
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

    from qkdjax.core.declare import Section
    from qkdjax.core.result import Result
    from qkdjax.studies.answers import Answer, Headlines


class Experiment(NamedTuple):
    """One experiment, and the way to what its modules define."""

    name: str
    question: str  # what it answers, for `--help`
    title: str  # of its report
    answers_in: str = ""  # the module in `studies` with its `answers` and `headlines`, if not its own

    def function(self) -> "Callable[..., Result]":
        """Return the function that runs the experiment."""
        return getattr(_module(self.name), self.name)

    def sections(self) -> "dict[str, Section]":
        """Return its default options under its name, or an empty dict if it has no options."""
        module = _module(self.name)
        if not hasattr(module, "Options"):
            return {}
        return {self.name: module.Options()}

    def answers(self, result: "Result") -> "list[Answer]":
        """Return the terminal's tables for one result. There are none if the findings say it all."""
        module = _module(self.answers_in or self.name)
        if not hasattr(module, "answers"):
            return []
        return list(module.answers(result))

    def headlines(self, rows: "pd.DataFrame") -> "Headlines":
        """Return what the terminal shows of one job of a sweep, given the rows of the job's first table."""
        module = _module(self.answers_in or self.name)
        if not hasattr(module, "headlines"):
            return {}
        return module.headlines(rows)


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"qkdjax.studies.{name}")


_DECLARED = (
    Experiment(
        "sensitivity",
        question="Compare the architectures and rank the levers (the main job)",
        title="Which architecture, and what to change first",
        answers_in="sensitivity.answers",
    ),
    Experiment(
        "grid",
        question="Curves or a heatmap over any parameters",
        title="The answer over a range of parameters",
        answers_in="grid.answers",
    ),
    Experiment(
        "tipping",
        question="The value at which the answer flips",
        title="Where the answer flips",
        answers_in="tipping.answers",
    ),
    Experiment(
        "optimize",
        question="The cheapest design that meets the SLAs",
        title="The cheapest design that meets the SLAs",
        answers_in="optimize.answers",
    ),
    Experiment(
        "plan",
        question="Which links to equip, and in which order",
        title="Where to build",
        answers_in="optimize.answers",
    ),
    Experiment(
        "scenarios",
        question="Expected cost, tail risk and SLA chances over scenarios",
        title="Cost and risk over scenarios",
        answers_in="scenarios.answers",
    ),
    Experiment(
        "global_sensitivity",
        question="Sobol indices over uncertain parameters",
        title="Which uncertainties matter",
        answers_in="global_sensitivity.answers",
    ),
    Experiment(
        "paper",
        question="The paper's whole study, its nine figures and its claims",
        title="The paper's study, simulated again",
        answers_in="paper.answers",
    ),
    Experiment(
        "check",
        question="What was read, and each site's key margin, without simulating",
        title="The network and its key margins",
        answers_in="check_answers",
    ),
)
EXPERIMENTS = {experiment.name: experiment for experiment in _DECLARED}
