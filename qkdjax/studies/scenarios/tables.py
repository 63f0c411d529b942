"""The tables of the scenarios, whose columns docs/scenarios.md lists."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.economics.metrics import METRICS
from qkdjax.estimation.figures import verdict
from qkdjax.estimation.tables import sla_table
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.scenarios import discrete
from qkdjax.studies.scenarios.cases import Scenario
from qkdjax.studies.scenarios.evaluation import Outcome
from qkdjax.studies.scenarios.options import Options

# The metrics of `summary.csv`, each with the sign that turns it into a loss.
_LOSS_SIGNS = {"lcosec": 1, "npv": 1, "eac": 1, "secval_pv": -1, "net_benefit": -1}
# The metrics of `scenarios.csv`.
_WRITTEN_METRICS = (
    *_LOSS_SIGNS,
    "min_availability",
    "max_unavailability",
    "fallback",
    "unserved",
    "delta_lcosec",
    "cis",
)


def scenario_tables(outcomes: dict[str, Outcome], options: Options) -> dict[str, pd.DataFrame]:
    """Return every table by its name, the main one first."""
    metrics_by_scenario = {}
    slas_by_scenario = {}
    for name, outcome in outcomes.items():
        metrics_by_scenario[name] = outcome.estimate.table(_WRITTEN_METRICS)
        slas_by_scenario[name] = sla_table(outcome.study, outcome.estimate)
    metrics = _stacked(metrics_by_scenario, outcomes)
    slas = _stacked(slas_by_scenario, outcomes)
    return {
        "summary": _summary_table(list(outcomes.values()), options),
        "scenarios": metrics[metrics["class"] == "all"].drop(columns="class").reset_index(drop=True),
        "chance": chance_table(slas, options.epsilon),
        "scenario_sla": slas,
        "scenario_set": _scenario_set_table(outcomes),
    }


def statistic_name(kind: str, level: float) -> str:
    """Return the name in `summary.csv` of a statistic that has a level, such as `cvar_0.95`."""
    return f"{kind}_{level:.12g}"


def _stacked(tables: dict[str, pd.DataFrame], outcomes: dict[str, Outcome]) -> pd.DataFrame:
    """Stack one table of each scenario, with the scenario's name and probability as the first columns."""
    table = pd.concat(tables, names=["scenario", None]).reset_index("scenario").reset_index(drop=True)
    table.insert(1, "probability", [outcomes[name].probability for name in table["scenario"]])
    return table


def _summary_table(outcomes: list[Outcome], options: Options) -> pd.DataFrame:
    """Return `summary.csv`: the statistics over the scenarios. A statistic that is not finite has no row."""
    probabilities = np.array([outcome.probability for outcome in outcomes])
    rows = []
    for architecture in ARCHITECTURES:
        for metric, sign in _LOSS_SIGNS.items():
            intervals = [outcome.estimate.get(metric, architecture) for outcome in outcomes]
            figures = np.array([[each.value, each.low, each.high] for each in intervals])
            # Every statistic rises with each scenario's value, so the ends of the intervals carry through it.
            # That assumes that the errors move together. If they do not, the interval is too wide.
            of_values, of_lows, of_highs = (
                _statistics(column, probabilities, sign, options) for column in figures.T
            )
            for (name, value), (_, low), (_, high) in zip(of_values, of_lows, of_highs, strict=True):
                if np.isfinite(value):
                    rows.append((architecture, metric, name, value, low, high, METRICS[metric].unit))
    columns = ["architecture", "metric", "statistic", "value", "ci_low", "ci_high", "unit"]
    return pd.DataFrame(rows, columns=columns)


def _statistics(
    values: Float[np.ndarray, " case"], probabilities: Float[np.ndarray, " case"], sign: int, options: Options
) -> Iterator[tuple[str, float]]:
    """Yield the name and the value of each statistic of one metric, which `sign` turns into a loss."""
    yield "mean", discrete.expectation(values, probabilities)
    for level in options.quantiles:
        yield statistic_name("quantile", level), discrete.quantile(values, probabilities, level)
    # VaR and CVaR are about the bad tail, which is the low one of a benefit.
    losses = sign * values
    yield statistic_name("var", options.level), sign * discrete.quantile(losses, probabilities, options.level)
    yield statistic_name("cvar", options.level), sign * discrete.cvar(losses, probabilities, options.level)


def chance_table(slas: pd.DataFrame, epsilon: float) -> pd.DataFrame:
    """Eq. (44): return the chance that each SLA is met, and whether it reaches 1 − ε, as `chance.csv`.

    `slas` is `scenario_sla.csv`. The class `all` stands for every SLA at once. The low end of a chance counts
    the scenarios that are shown to meet the SLA, and the high end also those that are undecided.
    """
    required = 1 - epsilon
    rows = []
    for architecture in ARCHITECTURES:
        for traffic_class in ("all", *slas["class"].unique()):
            judged = slas[slas["architecture"] == architecture]
            if traffic_class != "all":
                judged = judged[judged["class"] == traffic_class]
            chance = _chance_of_none(judged[judged["availability"] < judged["target"]])
            low = _chance_of_none(judged[judged["verdict"] != "met"])
            high = _chance_of_none(judged[judged["verdict"] == "missed"])
            rows.append(
                {
                    "architecture": architecture,
                    "class": traffic_class,
                    "probability": chance,
                    "probability_low": low,
                    "probability_high": high,
                    "required": required,
                    "verdict": verdict(low, high, required - discrete.ROUNDING),
                }
            )
    return pd.DataFrame(rows)


def _chance_of_none(failures: pd.DataFrame) -> float:
    """Return the probability that none of the scenarios in these rows of `scenario_sla.csv` comes true."""
    failing = sum(failures.drop_duplicates("scenario")["probability"].tolist())
    # Six sixths must leave exactly 0, and adding 0.0 turns −0.0 into 0.0.
    return round(1 - failing, 12) + 0.0


def _scenario_set_table(outcomes: dict[str, Outcome]) -> pd.DataFrame:
    """Return `scenario_set.csv`: what each scenario is."""
    rows = [
        {
            "scenario": name,
            "label": outcome.scenario.label,
            "probability": outcome.probability,
            "simulation": outcome.simulation_number,
            "changes": _written_changes(outcome.scenario),
        }
        for name, outcome in outcomes.items()
    ]
    return pd.DataFrame(rows)


def _written_changes(scenario: Scenario) -> str:
    changes = [f"{key} = {value}" for key, value in scenario.set.items()]
    changes += [f"{key} × {factor:g}" for key, factor in scenario.scale.items()]
    return "; ".join(changes) or "none"
