"""The findings on how far the answer can be trusted: sampling error, bounds, kinks and unranked keys.

A function that yields gives one finding if it has something to say, and otherwise none.
"""

from collections.abc import Iterator

import pandas as pd

from qkdjax.core import config
from qkdjax.core.errors import some
from qkdjax.core.names import SCOPES, traffic_classes
from qkdjax.core.wording import availability, counted, listing, percent
from qkdjax.estimation.levers import kinked
from qkdjax.estimation.phrases import written
from qkdjax.estimation.tables import Estimate
from qkdjax.model.events import switched_off
from qkdjax.study import Study


def confidence(estimate: Estimate, scope: str) -> str:
    """Give Hybrid's critical unavailability with its interval, as a measure of the run's precision."""
    subject = f"Hybrid's highest critical unavailability {SCOPES[scope]}"
    value, low, high, correction = map(float, estimate.get("max_unavailability"))
    figure = written("max_unavailability", value, low, high)
    if low == high:
        return f"{subject}, {figure}, has no sampling error."
    sentences = [f"From {counted(estimate.seeds, 'seed')}, {subject} is {figure}."]
    if correction:
        sentences.append(
            f"Of that, {percent(correction, 2)} is the 1 s model's correction to the event solver."
        )
    sentences.append("Intervals cover chance, not error in the assumptions.")
    return " ".join(sentences)


def undecided_slas(estimate: Estimate, sla: pd.DataFrame) -> Iterator[str]:
    """Say what may settle an undecided SLA, unless the run has drawn rare events already."""
    if estimate.effective_seeds is None and (sla["verdict"] == "undecided").any():
        yield "More run.seeds may settle an undecided SLA. If its outages are rare, try run.rare_events=true."


def rare_events(estimate: Estimate) -> Iterator[str]:
    """Give the effective sample, if the run drew rare events."""
    if estimate.effective_seeds is not None:
        yield (
            "The outages were drawn by importance sampling, with an effective sample of "
            f"{estimate.effective_seeds:,.0f}."
        )


def best_case(service: pd.DataFrame, scope: str) -> Iterator[str]:
    """Give the class that would gain most if the links of a route ran dry together, if the gain shows."""
    rows = service[service["architecture"] == "hybrid"]
    over_sites = "min" if scope == "worst" else "mean"
    by_class = rows.groupby("class", sort=False)[["availability", "best_case"]].agg(over_sites)
    name = (by_class["best_case"] - by_class["availability"]).idxmax()
    cautious = availability(by_class.loc[name, "availability"])
    best = availability(by_class.loc[name, "best_case"])
    if cautious != best:
        yield (
            "These figures add up the losses of the links on a route. If the links ran dry together, "
            f"Hybrid's availability of {traffic_classes([name])} would be {best} and not {cautious}."
        )


def kinks(levers: pd.DataFrame) -> Iterator[str]:
    """Name the levers of Hybrid that are not ranked because they are at a kink."""
    keys = list(kinked(levers, "hybrid")["parameter"].unique())
    if keys:
        yield (
            f"Hybrid's figures have a kink in {some(keys)}: lowering one has another effect than raising "
            "it, as when two classes or sites tie. Those rows of levers.csv are marked, and are not ranked."
        )


def unranked_keys(study: Study) -> str:
    """Name the keys that have no gradient. The classes' availability targets are named once for all."""
    names = []
    for key in without_gradient(study):
        name = "the SLA targets" if key.endswith(".availability_target") else key
        if name not in names:
            names.append(name)
    return (
        f"These have no gradient, so the levers and flips leave them out: {listing(names)}. "
        "A sweep can vary them."
    )


def without_gradient(study: Study) -> list[str]:
    """Return the continuous keys that describe the system, but have no gradient.

    These are the rates of events that are switched off, and the settings that are real numbers.
    """
    keys = list(switched_off(study.params))
    unused = _unused_keys(study)
    for key, value, declared in config.entries(study.settings):
        describes_system = key not in unused and not key.startswith(("run.", "solver."))
        if describes_system and not declared.leaf and _is_continuous(value):
            keys.append(key)
    return keys


def _unused_keys(study: Study) -> list[str]:
    """Return the network's real-valued settings that have no effect on this study."""
    network = study.settings.network
    unused = []
    if network.file is None:
        unused += ["network.snap_m", "network.detour"]
    if not network.insert_trusted:
        unused.append("network.min_rate_bps")
    return unused


def _is_continuous(value: object) -> bool:
    """Return whether a setting's value is a real number, or a tuple of them."""
    if isinstance(value, tuple) and value:
        return isinstance(value[0], float)
    return isinstance(value, float)
