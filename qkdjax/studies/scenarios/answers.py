"""What the terminal shows of a set of scenarios: the LCoSec in each, and its statistics over all."""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES, percent
from qkdjax.studies.answers import (
    MOST_ROWS,
    Answer,
    Headlines,
    by_architecture,
    metric_label,
    of_class,
    partial_title,
    where,
)


def answers(result: Result) -> Iterator[Answer]:
    """Yield one table, with a line for each of the first scenarios and then three for the whole set."""
    scenarios = result.tables["scenario_set"][["scenario", "label", "probability"]]
    lines = []
    for name, label, probability in scenarios.head(MOST_ROWS).to_numpy():
        costs = where(result.tables["scenarios"], scenario=name, metric="lcosec")
        lines.append([label, percent(probability), *by_architecture(costs).values()])

    level = result.facts["level"]
    statistics = {"Expected": "mean", f"Mean of the worst {percent(1 - level)}": f"cvar_{level:.12g}"}
    for label, statistic in statistics.items():
        costs = where(result.tables["summary"], metric="lcosec", statistic=statistic)
        lines.append([label, "", *by_architecture(costs).values()])
    chances = of_class(result.tables["chance"], "all").set_index("architecture")["probability"]
    lines.append(["Chance of meeting every SLA", "", *(percent(chances[name]) for name in NAMES)])

    title = partial_title(metric_label("lcosec"), MOST_ROWS, len(scenarios), "scenarios", "scenarios")
    yield Answer(title, ["scenario", "probability", *NAMES.values()], lines)


def headlines(summary: pd.DataFrame) -> Headlines:
    """Give each architecture's expected LCoSec."""
    costs = where(summary, metric="lcosec", statistic="mean")
    return {f"Expected {metric_label('lcosec')}": by_architecture(costs)}
