"""How the study's own SLAs stand at a root, whatever the search was for."""

import numpy as np
import pandas as pd

from qkdjax.core import digits
from qkdjax.core.names import traffic_class, traffic_classes
from qkdjax.core.wording import NAMES, listing
from qkdjax.estimation.simulation import Simulation
from qkdjax.estimation.tables import Estimate, sla_table
from qkdjax.model.traffic import sla_ratio
from qkdjax.studies.tipping.question import Question

_TIE = 1e-3  # classes whose downtime over its allowance is this close fail together


def root_sla(question: Question, simulation: Simulation, log_gap: float) -> pd.DataFrame:
    """The rows of `root_sla.csv`, from the search's last point, which is `log_gap` off its target.

    A class that is no further than that from its own target is on its limit, so `undecided`.
    """
    metrics = simulation.metrics()[0].interval()
    table = sla_table(
        simulation.study, Estimate(simulation.columns, simulation.seeds, metrics, None, simulation)
    )
    table = table[table["architecture"].isin([question.options.architecture, question.options.versus])]
    slack = np.exp(2 * abs(log_gap) + 1e-9)
    on_limit = _ratio(table).between(1 / slack, slack)
    return table.assign(verdict=table["verdict"].where(~on_limit, "undecided")).reset_index(drop=True)


def sla_sentences(question: Question, table: pd.DataFrame, scope: str) -> list[str]:
    if not question.is_sla:
        return [_standing(NAMES[str(name)], rows, scope) for name, rows in table.groupby("architecture")]
    ratio = _ratio(table)
    first = table[ratio >= (1 - _TIE) * ratio.max()]
    subject = "The first SLA to fail is that" if len(first) == 1 else "The first SLAs to fail are those"
    groups = [
        f"{traffic_classes(rows['class'])} ({target:.12g}){_at_site(rows, scope)}"
        for target, rows in first.groupby("target", sort=False)
    ]
    return [f"{subject} of {', and '.join(groups)}."]


def _ratio(table: pd.DataFrame) -> pd.Series:
    return sla_ratio(1 - table["availability"], table["target"])


def _at_site(rows: pd.DataFrame, scope: str) -> str:
    sites = [str(site) for site in rows["worst_node"].unique()]
    return f" at site{'s' if len(sites) > 1 else ''} {listing(sites)}" if scope == "worst" else ""


def _standing(name: str, rows: pd.DataFrame, scope: str) -> str:
    missed, undecided = (rows[rows["verdict"] == word] for word in ("missed", "undecided"))
    doubt = f" On the limit, or too close to tell: {traffic_classes(undecided['class'])}."
    if undecided.empty:
        doubt = ""
    if missed.empty:
        return f"There, {name} {'is not shown to miss any' if doubt else 'meets every'} SLA.{doubt}"
    worst = missed.iloc[[int(np.argmax(_ratio(missed)))]]
    row = worst.iloc[0]
    reached = digits.availability(row["availability"], row["ci_low"], row["ci_high"]).value
    return (
        f"There, {name} already misses the SLA of {traffic_classes(missed['class'])}: "
        f"{traffic_class(row['class'])} has {reached}{_at_site(worst, scope)} and needs "
        f"{row['target']:.12g}.{doubt}"
    )
