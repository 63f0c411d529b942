"""The `scenarios.*` keys. `cases.py` checks `scenarios.cases`."""

from typing import Any

from qkdjax.core.declare import Section, setting


class Options(Section):
    paper: bool = setting(True, "", "Start from the paper's six scenarios", source="")
    cases: Any = setting(
        None,
        "",
        "Scenarios by name, each with set, scale, probability and label; null removes one of the six",
        source="",
    )
    quantiles: tuple[float, ...] = setting(
        (0.05, 0.5, 0.95), "", "Quantiles to write", low=0, high=1, source=""
    )
    level: float = setting(0.95, "", "Level of VaR and CVaR", above=0, below=1)
    epsilon: float = setting(0.05, "", "Accepted chance ε that some SLA is missed", low=0, below=1)
