"""Find the places in an experiment's results where more demand seems to help.

A reader would take such a result for an error. Each `in_*` function looks through one kind of result, picks
the clearest case, and simulates that once more for `demand_gain` to name the cause. It returns a list of one
finding, or an empty list if there is nothing to explain.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.core.result import Monitor
from qkdjax.estimation.demand_gain import Subject, explain
from qkdjax.estimation.estimate import with_seeds
from qkdjax.estimation.phrases import keyed
from qkdjax.estimation.reuse import checkpointed
from qkdjax.estimation.tables import Estimate
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

# An elasticity. Below it, even twice the demand gains under 1%, which is not worth a further simulation.
NOTABLE_ELASTICITY = 0.01
_DEMAND_FIELDS = ("rate_hz", "refresh_hz", "mac_bits", "size_bits", "session_bits")
_ROUNDING = 1e-4  # a smaller relative gain may be the solver's rounding
_MANY_SAMPLES = 0.25  # the share of samples in which demand must help, to shape the overall picture


class _Step(NamedTuple):
    """A step from one point to the next along one axis, over which the figure improves by `gain`."""

    gain: float
    axis: int
    start: Float[np.ndarray, " key"]
    end: Float[np.ndarray, " key"]


def adds_demand(study: Study, key: str) -> bool:
    """Return whether traffic spends more key when this parameter rises."""
    if not key.startswith("traffic."):
        return False
    field = key.rpartition(".")[2]
    if field == "burst_factor":
        # With other arrivals, a burst takes from the calm times what it adds.
        return study.params.traffic.arrivals == "envelope"
    return field in _DEMAND_FIELDS


def explain_anew(
    study: Study, keys: Sequence[str], subject: Subject, monitor: Monitor | None, place: str = ""
) -> list[str]:
    """Run the study once more on the event solver, and explain the gain if more of one of `keys` helps.

    The finding opens with `place`, if that is given.
    """
    quick = study.replace({"solver": "event", "run.seeds": study.seeds})
    simulation = checkpointed(quick, monitor or Monitor(), gradients=Gradients.TABLE)
    return explain(simulation, keys, subject, place)


def in_levers(study: Study, levers: pd.DataFrame, seeds: int, monitor: Monitor | None) -> list[str]:
    """Explain the demand that cuts Hybrid's downtime most or, if none surely does, QKD-only's.

    `levers` holds the rows of `levers.csv`, which came from this many `seeds`.
    """
    is_demand = np.array([adds_demand(study, key) for key in levers["parameter"]], bool)
    cuts_downtime = (levers["metric"] != "lcosec") & (levers["elasticity_high"] < -NOTABLE_ELASTICITY)
    for architecture in ("hybrid", "qkd"):
        rows = levers[is_demand & cuts_downtime & (levers["architecture"] == architecture)]
        if len(rows):
            strongest = rows.loc[rows["elasticity"].idxmin()]
            subject = Subject(architecture, strongest["metric"], strongest["class"])
            return explain_anew(with_seeds(study, seeds), [strongest["parameter"]], subject, monitor)
    return []


def in_points(
    study: Study, points: pd.DataFrame, values: pd.Series, subject: Subject, monitor: Monitor | None
) -> list[str]:
    """Explain the largest gain between neighbouring points that differ only in one kind of demand.

    `points` has a column for each key that varies, and `values` holds the subject's figure at each row.
    """
    places = points.to_numpy(float)
    losses = subject.losses(values.to_numpy(float))
    steps: list[_Step] = []
    for axis, key in enumerate(points.columns):
        if adds_demand(study, key):
            steps.extend(_gaining_steps(places, losses, axis))
    if not steps:
        return []

    best = max(steps, key=lambda step: step.gain)
    key = points.columns[best.axis]
    middle = (best.start + best.end) / 2
    # The figure may turn between the two points, so that only a part of the step shows the gain.
    for place in (middle, best.start, best.end):
        changes = dict(zip(points.columns, place.tolist(), strict=True))
        where = ", ".join(f"{name}={value:.4g}" for name, value in changes.items())
        explained = explain_anew(study.replace(changes), [key], subject, monitor, f"At {where}")
        if explained:
            return explained
    return [
        f"More demand seems to help as {keyed(key)} goes from {best.start[best.axis]:.4g} to "
        f"{best.end[best.axis]:.4g}, but no slope at either end or in the middle shows why. "
        "Look at more values between them."
    ]


def in_grid(
    study: Study, table: pd.DataFrame, axes: list[str], subject: Subject, monitor: Monitor | None
) -> list[str]:
    """Explain the largest gain from demand between neighbouring points of `grid.csv`, which is `table`."""
    rows = table[
        (table["architecture"] == subject.architecture)
        & (table["metric"] == subject.metric)
        & (table["class"] == subject.traffic_class)
    ]
    return in_points(study, rows[axes], rows["value"], subject, monitor)


def in_samples(
    study: Study,
    samples: pd.DataFrame,
    keys: list[str],
    gradients: Float[np.ndarray, "sample subject key"],
    subjects: list[Subject],
    monitor: Monitor | None,
) -> list[str]:
    """Explain the demand that helps in the most samples, at a typical one of them.

    `samples` has a column for each key and each defined metric. Its first rows have the `gradients`. Only
    the first of the `subjects` that gains in many samples is explained.
    """
    samples = samples.iloc[: len(gradients)]
    is_demand = np.array([adds_demand(study, key) for key in keys])
    for subject, subject_gradients in zip(subjects, gradients.swapaxes(0, 1), strict=True):
        if subject.metric not in samples:
            continue
        # A slope in the logarithm of a key, divided by the size of the loss, is an elasticity.
        slopes = subject.worse * subject_gradients * samples[keys].to_numpy()
        sizes = np.abs(subject.losses(samples[subject.metric].to_numpy()))
        helps = is_demand & (slopes < -NOTABLE_ELASTICITY * sizes[:, None])

        column = int(helps.sum(axis=0).argmax())
        helped = np.flatnonzero(helps[:, column])
        if len(helped) < _MANY_SAMPLES * len(samples):
            continue
        by_slope = helped[np.argsort(slopes[helped, column])]
        median = by_slope[len(helped) // 2]
        changes = {key: samples[key].iloc[median] for key in keys}
        place = f"At a typical one of the {len(helped):,} samples in {len(samples):,} whose slopes show it"
        return explain_anew(study.replace(changes), [keys[column]], subject, monitor, place)
    return []


def in_scenarios(
    studies: Mapping[str, Study], estimates: Mapping[str, Estimate], monitor: Monitor | None
) -> list[str]:
    """Explain the first scenario in which Hybrid is down for longer than in one with more demand."""
    subject = Subject()
    downtime = {name: float(estimate.get(subject.metric).value) for name, estimate in estimates.items()}
    demands = {name: _demand_leaves(study) for name, study in studies.items()}
    for name, other in itertools.permutations(studies, 2):
        raised = [key for key, value in demands[name].items() if demands[other].get(key, 0) > value]
        if raised and downtime[other] < (1 - _ROUNDING) * downtime[name]:
            return explain_anew(studies[name], raised, subject, monitor, f"From {name} towards {other}")
    return []


def _demand_leaves(study: Study) -> dict[str, float]:
    """Return the study's value of each parameter that adds demand."""
    return {key: value for key, value in study.params.leaves().items() if adds_demand(study, key)}


def _gaining_steps(
    places: Float[np.ndarray, "point key"], losses: Float[np.ndarray, " point"], axis: int
) -> Iterator[_Step]:
    """Yield each step up `axis`, from one point to the next, that lowers the loss."""
    along = places[:, axis]
    others = np.delete(places, axis, axis=1)
    # `lexsort` sorts by its first key last, so points that agree in the other keys come in a row.
    order = np.lexsort((along, *others.T))
    for here, there in itertools.pairwise(order):
        is_next = (others[here] == others[there]).all() and along[there] > along[here]
        gain = losses[here] - losses[there]
        if is_next and gain > _ROUNDING * abs(losses[here]):
            yield _Step(gain, axis, places[here], places[there])
