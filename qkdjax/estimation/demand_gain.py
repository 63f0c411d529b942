"""Find out why a figure improves when traffic spends more key, and say so.

With its supply and its routes fixed, a buffer that is drawn on harder is never fuller. So more demand can
lower downtime in only three ways:

- The supply follows the demand. Both sharing rules give more of a link's key to the end that needs more, and
  a detour relays more to a link with more load.
- The unserved share is diluted. It is a share of all demand, so it falls if the new demand is mostly served.
- With pairwise keys, the routes change.

`diagnose` takes the first two out of the gradient in turn, to see which of them the gain needs, and `explain`
puts that into words. `surprises` finds the places in an experiment's results that need this.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qkdjax.core.precision import in_float64
from qkdjax.core.wording import number
from qkdjax.economics.metrics import METRICS, position
from qkdjax.estimation import phrases
from qkdjax.estimation.figures import Figures, Interval
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.demand import mean_demand
from qkdjax.model.rates import SUPPLY
from qkdjax.model.service import UNSERVED
from qkdjax.study import Study

_DOWNTIMES = ("unavailability", "max_unavailability", "sla_ratio")
_MARGIN_KEY = "supply.margin"
_STEP = 1e-3  # of the finite difference that measures the dilution, as a share of the key's value
_MINOR = 0.05  # a cause of less than this share of the gain is not named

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
        if METRICS[self.metric].complement:
            return 1 - values
        return self.worse * values

    def pick(self, simulation: Simulation, figures: Figures) -> Figures:
        """Return this figure out of those of a simulation at one point."""
        at = position(simulation.columns, self.metric, self.architecture, self.traffic_class)
        return figures[0, ..., *at]

    def value_in(self, simulation: Simulation) -> float:
        """Return the estimate of this figure in a simulation at one point."""
        return float(self.pick(simulation, simulation.metrics()).estimate)


class Surprise(NamedTuple):
    """A gain from demand, taken apart.

    The three slopes are of the figure in the logarithm of `key`. Each is negative where more demand helps.
    """

    key: str
    subject: Subject
    value: float  # of the figure
    slope: float
    with_supply_held: float  # the slope if no pool's supply followed the demand
    undiluted: float  # the slope with the denominator of the unserved share held too
    is_certain: bool  # the interval of `slope` excludes 0
    margin_helps: bool  # raising `supply.margin` surely helps


def diagnose(simulation: Simulation, keys: Sequence[str], subject: Subject) -> Surprise | None:
    """Take apart the gain from the one of `keys` that helps most, or return None if none helps.

    The simulation is of one point, and has gradients.
    """
    subject = subject.as_loss()
    leaves = simulation.study.params.leaves()
    harms = {key: _harm(simulation, key, subject) for key in keys}
    slopes = {key: float(leaves[key] * harm.value) for key, harm in harms.items()}
    key = min(slopes, key=lambda key: slopes[key])
    value = subject.value_in(simulation)
    if not (np.isfinite(value) and slopes[key] < 0):
        return None

    with_supply_held = float(leaves[key] * _harm(_with_supply_held(simulation), key, subject).value)
    return Surprise(
        key=key,
        subject=subject,
        value=value,
        slope=slopes[key],
        with_supply_held=with_supply_held,
        undiluted=with_supply_held + _dilution(simulation, key, subject, value),
        is_certain=bool(harms[key].high < 0),
        margin_helps=bool(_harm(simulation, _MARGIN_KEY, subject).high < 0),
    )


def explain(simulation: Simulation, keys: Sequence[str], subject: Subject, place: str = "") -> list[str]:
    """Return a finding with the cause, if more of one of `keys` helps. It opens with `place`, if given."""
    surprise = diagnose(simulation, keys, subject)
    if surprise is None:
        return []
    opening = f"{place}, more" if place else "More"
    effect = _effect(surprise, surprise.slope, phrases.subject(*surprise.subject))
    sentences = [
        f"{opening} demand seems to help: raising {phrases.keyed(surprise.key)} by 1% {effect}.",
        *_causes(simulation.study, surprise),
    ]
    if not surprise.is_certain:
        sentences.append("These seeds cannot rule out that the gain is chance.")
    return [" ".join(sentences)]


def _harm(simulation: Simulation, key: str, subject: Subject) -> Interval:
    """Return the figure's gradient in `key`, with the sign that makes a change for the worse positive."""
    gradient = subject.pick(simulation, simulation.gradients([key], together=1))[0]
    return gradient.map(lambda rows: subject.worse * rows).interval()


def _with_supply_held(simulation: Simulation) -> Simulation:
    """Return a copy of the simulation in whose gradients no change of supply moves a share."""
    assert simulation.jacobian is not None
    table: Any = np.array(simulation.jacobian.table)
    table[..., SUPPLY, :, :] = 0  # the last axes are channel, share and keyed architecture
    return dataclasses.replace(simulation, jacobian=simulation.jacobian._replace(table=table))


def _dilution(simulation: Simulation, key: str, subject: Subject, value: float) -> float:
    """Return how much worse the slope would be if unserved key were a share of the old demand.

    `value` is the figure in the simulation as it stands.
    """
    params = simulation.study.params
    topology = simulation.study.topology
    # A step down stays within the key's range.
    lowered = params.replace({key: (1 - _STEP) * params.leaves()[key]})
    before = _mean_demand(params.traffic, topology).sum(axis=1)
    after = _mean_demand(lowered.traffic, topology).sum(axis=1)
    demand_ratio = np.divide(after, before, out=np.ones_like(before), where=before > 0)

    rows = simulation.shares.rows.astype(float)
    rows[..., UNSERVED, :] *= demand_ratio[:, None]
    rescaled = dataclasses.replace(simulation, shares=dataclasses.replace(simulation.shares, rows=rows))
    return subject.worse * (value - subject.value_in(rescaled)) / _STEP


def _effect(surprise: Surprise, slope: float, figure: str = "the figure") -> str:
    """Say what 1% more demand does to the `figure`, if it has this slope."""
    verb = "raises" if slope * surprise.subject.worse >= 0 else "lowers"
    # A difference may be near 0, so it gets no percentage.
    if METRICS[surprise.subject.metric].is_difference or surprise.value == 0:
        return f"{verb} {figure}"
    elasticity = abs(slope / surprise.value)
    return f"{verb} {figure} by {number(elasticity, 2, keep_nines=False)}%"


def _causes(study: Study, surprise: Surprise) -> Iterator[str]:
    """Name each cause that adds to the gain, until none of the gain is left."""
    negligible = _MINOR * abs(surprise.slope)

    supply_follows = surprise.with_supply_held > surprise.slope + negligible
    if supply_follows:
        rule = study.settings.keys.supply_rule(study.params)
        yield (
            f"The supply follows the demand: {rule}. With each {study.pool_noun}'s supply "
            f"held fixed, the same change {_effect(surprise, surprise.with_supply_held)}."
        )
        if surprise.margin_helps:
            yield f"Raising {_MARGIN_KEY} helps too, and spends no more key."
    if surprise.with_supply_held >= -negligible:
        return

    if surprise.undiluted > surprise.with_supply_held + negligible:
        opening = "Beyond that, the" if supply_follows else "The"
        yield (
            f"{opening} unserved share is diluted: it is a share of all demand, and the added demand is "
            f"mostly served. Counted against the old demand, the change "
            f"{_effect(surprise, surprise.undiluted)}."
        )
    if surprise.undiluted >= -negligible:
        return

    has_routes = study.topology.spending.legs
    if has_routes and surprise.subject.metric in _DOWNTIMES:
        yield "What gain is left comes from the key routes, which are chosen anew for the new demand."
    else:
        yield "What gain is left comes neither from the supply nor from a diluted share."
