"""How the study's own SLAs stand at a root, whatever the search was for: a table, and its sentences."""

import numpy as np
import pandas as pd

from qkdjax.core import digits
from qkdjax.core.names import traffic_class, traffic_classes
from qkdjax.core.wording import NAMES, listing
from qkdjax.estimation.tables import Estimate, sla_table
from qkdjax.model.traffic import sla_ratio
from qkdjax.studies.tipping.question import Question
from qkdjax.studies.tipping.residual import Reading, Residual

_TIE = 1e-3  # classes whose SLA ratios are this close, relatively, fail together
_ROUNDING = 1e-9  # in the logarithm of an SLA ratio


def root_sla_table(residual: Residual, reading: Reading) -> pd.DataFrame:
    """Return `root_sla.csv`: each class of the compared architectures at the search's last reading.

    That reading is a little off the root, on either side. So a class that is about as near to its own
    target as the reading is to the search's is on its limit, and its verdict is `undecided`.
    """
    options = residual.question.options
    simulation = residual.simulation(reading)
    metrics = simulation.metrics()[0].interval()
    estimate = Estimate(simulation.columns, simulation.seeds, metrics, simulation=simulation)
    table = sla_table(simulation.study, estimate)
    table = table[table["architecture"].isin([options.architecture, options.versus])]

    # Only a logarithmic gap says by what factor the reading is off its target.
    log_gap = 0.0
    if residual.scale.is_logarithmic:
        log_gap = float(residual.scale.gap(reading.value))
    slack = np.exp(2 * abs(log_gap) + _ROUNDING)
    is_on_limit = _sla_ratios(table).between(1 / slack, slack)
    return table.assign(verdict=table["verdict"].mask(is_on_limit, "undecided")).reset_index(drop=True)


def sla_sentences(question: Question, table: pd.DataFrame, scope: str) -> list[str]:
    """Say which SLA fails first, if that was the question, and else how each architecture's SLAs stand.

    `table` is `root_sla.csv`, and `scope` is the study's `sla.scope`.
    """
    if question.is_sla:
        return [_first_to_fail(table, scope)]
    return [_standing(NAMES[str(name)], rows, scope) for name, rows in table.groupby("architecture")]


def _first_to_fail(table: pd.DataFrame, scope: str) -> str:
    """Name the class with the highest SLA ratio, and any that tie with it, grouped by their targets."""
    ratios = _sla_ratios(table)
    first = table[ratios >= (1 - _TIE) * ratios.max()]
    groups = [
        f"{traffic_classes(rows['class'])} ({target:.12g}){_at_sites(rows, scope)}"
        for target, rows in first.groupby("target", sort=False)
    ]
    subject = "The first SLA to fail is that" if len(first) == 1 else "The first SLAs to fail are those"
    return f"{subject} of {', and '.join(groups)}."


def _standing(architecture_name: str, rows: pd.DataFrame, scope: str) -> str:
    """Say which SLAs one architecture misses at the root, and which are undecided."""
    missed = rows[rows["verdict"] == "missed"]
    undecided = rows[rows["verdict"] == "undecided"]
    if missed.empty and undecided.empty:
        return f"There, {architecture_name} meets every SLA."
    doubt = ""
    if not undecided.empty:
        doubt = f" On the limit, or too close to tell: {traffic_classes(undecided['class'])}."
    if missed.empty:
        return f"There, {architecture_name} is not shown to miss any SLA.{doubt}"

    worst_index = int(np.argmax(_sla_ratios(missed)))
    worst = missed.iloc[worst_index]
    reached = digits.availability(worst["availability"], worst["ci_low"], worst["ci_high"]).value
    site = _at_sites(missed.iloc[[worst_index]], scope)
    return (
        f"There, {architecture_name} already misses the SLA of {traffic_classes(missed['class'])}: "
        f"{traffic_class(worst['class'])} has {reached}{site} and needs {worst['target']:.12g}.{doubt}"
    )


def _sla_ratios(table: pd.DataFrame) -> pd.Series:
    return sla_ratio(1 - table["availability"], table["target"])


def _at_sites(rows: pd.DataFrame, scope: str) -> str:
    """Return " at site …" with the rows' worst sites, or nothing if the SLAs bind the mean over sites."""
    if scope != "worst":
        return ""
    sites = [str(site) for site in rows["worst_node"].unique()]
    noun = "sites" if len(sites) > 1 else "site"
    return f" at {noun} {listing(sites)}"
