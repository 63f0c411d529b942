"""Find out why a figure improves when traffic spends more key.

With its supply and its routes fixed, a buffer that is drawn on harder is never fuller. So more demand can
lower downtime in only three ways:

- The supply follows the demand. Both sharing rules give more of a link's key to the end that needs more, and
  a detour relays more to a link with more load.
- The unserved share is diluted. It is a share of all demand, so it falls if the new demand is mostly served.
- With pairwise keys, the routes change.

The first two are taken out of the gradient in turn, to see which of them the gain needs.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.core.precision import in_float64
from qkdjax.core.result import Monitor
from qkdjax.core.wording import number
from qkdjax.economics.metrics import METRICS, position
from qkdjax.estimation import phrases
from qkdjax.estimation.estimate import with_seeds
from qkdjax.estimation.figures import Figures, Interval
from qkdjax.estimation.phrases import keyed
from qkdjax.estimation.reuse import checkpointed
from qkdjax.estimation.simulation import Simulation
from qkdjax.estimation.tables import Estimate
from qkdjax.model.demand import mean_demand
from qkdjax.model.rates import SUPPLY
from qkdjax.model.service import UNSERVED
from qkdjax.solvers.base import Gradients
from qkdjax.study import Study

# An elasticity. Below it, even twice the demand gains under 1%, which is not worth a further simulation.
NOTABLE = 0.01
_DEMAND_FIELDS = ("rate_hz", "refresh_hz", "mac_bits", "size_bits", "session_bits")
_DOWNTIMES = ("unavailability", "max_unavailability", "sla_ratio")
_MARGIN = "supply.margin"
_STEP = 1e-3  # relative
_ROUNDING = 1e-4  # a smaller relative gain may be the solver's rounding
_MINOR = 0.05  # a cause of less than this share of the gain is not named
_MANY_SAMPLES = 0.25  # the share of samples in which demand must help, to shape the overall picture
_mean_demand = in_float64(mean_demand)


class Subject(NamedTuple):
    """The figure that seems to gain from demand."""

    architecture: str = "hybrid"
    metric: str = "max_unavailability"
    traffic_class: str = "all"

    def as_loss(self) -> "Subject":
        """Return an availability as its unavailability, and any other figure as it is."""
        return self._replace(metric=METRICS[self.metric].complement or self.metric)

    @property
    def worse(self) -> int:
        """The sign of a change for the worse."""
        return -1 if METRICS[self.metric].more_is_better else 1

    def losses(self, values: np.ndarray) -> np.ndarray:
        """Return these values of the figure as amounts of which less is better."""
        return 1 - values if METRICS[self.metric].complement else self.worse * values

    def pick(self, simulation: Simulation, figures: Figures) -> Figures:
        """Return this figure out of those of a simulation at one point."""
        at = position(simulation.columns, self.metric, self.architecture, self.traffic_class)
        return figures[0, ..., *at]


class Surprise(NamedTuple):
    """The slopes of a figure in the logarithm of a key. Each is negative where more demand helps."""

    key: str
    subject: Subject
    value: float  # of the figure
    slope: float
    with_supply_held: float
    undiluted: float  # with the denominator of the unserved share held too
    is_certain: bool  # the interval of `slope` excludes 0
    margin_helps: bool  # raising `supply.margin` surely helps


class _Step(NamedTuple):
    """From one point to the next along an axis, with the `gain` in the figure."""

    gain: float
    axis: int
    start: Float[np.ndarray, " key"]
    end: Float[np.ndarray, " key"]


def adds_demand(study: Study, key: str) -> bool:
    """Whether traffic spends more key when this parameter rises."""
    field = key.rpartition(".")[2]
    # With other arrivals, a burst takes from the calm times what it adds.
    scales_envelope = field == "burst_factor" and study.params.traffic.arrivals == "envelope"
    return key.startswith("traffic.") and (field in _DEMAND_FIELDS or scales_envelope)


def diagnose(simulation: Simulation, keys: Sequence[str], subject: Subject) -> Surprise | None:
    """Take apart the gain from the one of `keys` that helps most, or return None if none helps.

    The simulation is of one point, and has gradients.
    """
    assert simulation.jacobian is not None
    subject = subject.as_loss()
    leaves = simulation.study.params.leaves()

    def harm(simulation: Simulation, key: str) -> Interval:
        slope = subject.pick(simulation, simulation.gradients([key], together=1))[0]
        return slope.map(lambda rows: subject.worse * rows).interval()

    harms = {key: harm(simulation, key) for key in keys}
    key = min(keys, key=lambda key: leaves[key] * harms[key].value)
    slope = float(leaves[key] * harms[key].value)
    value = float(subject.pick(simulation, simulation.metrics()).estimate)
    if not (np.isfinite(value) and slope < 0):
        return None

    table: Any = np.array(simulation.jacobian.table)
    table[..., SUPPLY, :, :] = 0  # the last axes are channel, share and keyed architecture
    supply_held = dataclasses.replace(simulation, jacobian=simulation.jacobian._replace(table=table))
    with_supply_held = float(leaves[key] * harm(supply_held, key).value)
    return Surprise(
        key=key,
        subject=subject,
        value=value,
        slope=slope,
        with_supply_held=with_supply_held,
        undiluted=with_supply_held + _dilution(simulation, key, subject, value),
        is_certain=bool(harms[key].high < 0),
        margin_helps=bool(harm(simulation, _MARGIN).high < 0),
    )


def explain(simulation: Simulation, keys: Sequence[str], subject: Subject, place: str = "") -> list[str]:
    """Return a finding with the cause, if more of one of `keys` helps. It opens with `place`, if given."""
    surprise = diagnose(simulation, keys, subject)
    if surprise is None:
        return []
    opening = f"{place}, more" if place else "More"
    effect = _effect(surprise, surprise.slope, phrases.subject(*surprise.subject))
    sentences = [
        f"{opening} demand seems to help: raising {keyed(surprise.key)} by 1% {effect}.",
        *_causes(simulation.study, surprise),
    ]
    if not surprise.is_certain:
        sentences.append("These seeds cannot rule out that the gain is chance.")
    return [" ".join(sentences)]


def explain_anew(
    study: Study, keys: Sequence[str], subject: Subject, monitor: Monitor | None, place: str = ""
) -> list[str]:
    """As `explain`, from one further run of the study on the event solver."""
    quick = study.replace({"solver": "event", "run.seeds": study.seeds})
    simulation = checkpointed(quick, monitor or Monitor(), gradients=Gradients.TABLE)
    return explain(simulation, keys, subject, place)


def in_levers(study: Study, levers: pd.DataFrame, seeds: int, monitor: Monitor | None) -> list[str]:
    """Explain the demand that cuts Hybrid's downtime most or, if none surely does, QKD-only's."""
    is_demand = np.array([adds_demand(study, key) for key in levers["parameter"]], bool)
    helps = (levers["metric"] != "lcosec") & (levers["elasticity_high"] < -NOTABLE)
    for architecture in ("hybrid", "qkd"):
        rows = levers[is_demand & helps & (levers["architecture"] == architecture)]
        if len(rows):
            top = rows.loc[rows["elasticity"].idxmin()]
            subject = Subject(architecture, top["metric"], top["class"])
            return explain_anew(with_seeds(study, seeds), [top["parameter"]], subject, monitor)
    return []


def in_points(
    study: Study, points: pd.DataFrame, values: pd.Series, subject: Subject, monitor: Monitor | None
) -> list[str]:
    """Explain the largest gain between neighbouring points that differ only in one kind of demand.

    `points` has a column for each key that varies, and `values` holds the subject's figure at each row.
    """
    places = points.to_numpy(float)
    losses = subject.losses(values.to_numpy(float))
    axes = [axis for axis, key in enumerate(points) if adds_demand(study, str(key))]
    steps = [step for axis in axes for step in _steps_up(places, losses, axis)]
    if not steps:
        return []
    best = max(steps, key=lambda step: step.gain)
    key = points.columns[best.axis]
    # The figure may turn between the two points, so that only a part of the way shows the gain.
    for place in ((best.start + best.end) / 2, best.start, best.end):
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
    """As `in_points`, for the subject's rows of `grid.csv`."""
    rows = table[(table[["architecture", "metric", "class"]] == list(subject)).all(axis=1)]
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

    `samples` has a column for each key and each defined metric. Its first rows have the `gradients`.
    """
    samples = samples.iloc[: len(gradients)]
    is_demand = np.array([adds_demand(study, key) for key in keys])
    for subject, by_key in zip(subjects, gradients.swapaxes(0, 1), strict=True):
        if subject.metric not in samples:
            continue
        sizes = np.abs(subject.losses(samples[subject.metric].to_numpy()))
        slopes = subject.worse * by_key * samples[keys].to_numpy()
        helps = is_demand & (slopes < -NOTABLE * sizes[:, None])
        axis = int(helps.sum(axis=0).argmax())
        rows = np.flatnonzero(helps[:, axis])
        if len(rows) >= _MANY_SAMPLES * len(samples):
            typical = rows[np.argsort(slopes[rows, axis])[len(rows) // 2]]
            changes = {key: samples[key].iloc[typical] for key in keys}
            place = f"At a typical one of the {len(rows):,} samples in {len(samples):,} whose slopes show it"
            return explain_anew(study.replace(changes), [keys[axis]], subject, monitor, place)
    return []


def in_scenarios(
    studies: Mapping[str, Study], estimates: Mapping[str, Estimate], monitor: Monitor | None
) -> list[str]:
    """Explain the first scenario in which Hybrid is down for longer than in one with more demand."""
    subject = Subject()
    down = {name: float(figures.get(subject.metric).value) for name, figures in estimates.items()}
    demands = {name: _demands(study) for name, study in studies.items()}
    for name, other in itertools.permutations(studies, 2):
        raised = [key for key, value in demands[name].items() if demands[other].get(key, 0) > value]
        if raised and down[other] < (1 - _ROUNDING) * down[name]:
            return explain_anew(studies[name], raised, subject, monitor, f"From {name} towards {other}")
    return []


def _demands(study: Study) -> dict[str, float]:
    return {key: value for key, value in study.params.leaves().items() if adds_demand(study, key)}


def _steps_up(
    places: Float[np.ndarray, "point key"], losses: Float[np.ndarray, " point"], axis: int
) -> Iterator[_Step]:
    """Yield each step to the next point along `axis` that lowers the loss."""
    others = np.delete(places, axis, axis=1)
    order = np.lexsort((places[:, axis], *others.T))
    for here, there in itertools.pairwise(order):
        gain = losses[here] - losses[there]
        is_next = (others[here] == others[there]).all() and places[there, axis] > places[here, axis]
        if is_next and gain > _ROUNDING * abs(losses[here]):
            yield _Step(gain, axis, places[here], places[there])


def _dilution(simulation: Simulation, key: str, subject: Subject, value: float) -> float:
    """Return how much worse the slope would be if unserved key were a share of the old demand."""
    params = simulation.study.params
    topology = simulation.study.topology
    # A step down stays within the key's range.
    lowered = params.replace({key: (1 - _STEP) * params.leaves()[key]})
    before = _mean_demand(params.traffic, topology).sum(axis=1)
    after = _mean_demand(lowered.traffic, topology).sum(axis=1)
    rows = simulation.shares.rows.astype(float)
    rows[..., UNSERVED, :] *= np.divide(after, before, out=np.ones_like(before), where=before > 0)[:, None]
    rescaled = dataclasses.replace(simulation, shares=dataclasses.replace(simulation.shares, rows=rows))
    return subject.worse * float(value - subject.pick(rescaled, rescaled.metrics()).estimate) / _STEP


def _effect(surprise: Surprise, slope: float, figure: str) -> str:
    """Say what 1% more demand does to the `figure`. A difference may be near 0, so it gets no percentage."""
    verb = "raises" if slope * surprise.subject.worse >= 0 else "lowers"
    if METRICS[surprise.subject.metric].is_difference or surprise.value == 0:
        return f"{verb} {figure}"
    return f"{verb} {figure} by {number(abs(slope / surprise.value), 2, keep_nines=False)}%"


def _causes(study: Study, surprise: Surprise) -> Iterator[str]:
    """Name each cause that adds to the gain, until none of the gain is left."""
    negligible = _MINOR * abs(surprise.slope)
    held = "The"
    if surprise.with_supply_held > surprise.slope + negligible:
        rule = study.settings.keys.supply_rule(study.params)
        yield (
            f"The supply follows the demand: {rule}. With each {study.pool_noun}'s supply "
            f"held fixed, the same change {_effect(surprise, surprise.with_supply_held, 'the figure')}."
        )
        if surprise.margin_helps:
            yield f"Raising {_MARGIN} helps too, and spends no more key."
        held = "Beyond that, the"
    if surprise.with_supply_held >= -negligible:
        return
    if surprise.undiluted > surprise.with_supply_held + negligible:
        yield (
            f"{held} unserved share is diluted: it is a share of all demand, and the added demand is mostly "
            f"served. Counted against the old demand, the change "
            f"{_effect(surprise, surprise.undiluted, 'the figure')}."
        )
    if surprise.undiluted >= -negligible:
        return
    if study.topology.spending.legs and surprise.subject.metric in _DOWNTIMES:
        yield "What gain is left comes from the key routes, which are chosen anew for the new demand."
    else:
        yield "What gain is left comes neither from the supply nor from a diluted share."
