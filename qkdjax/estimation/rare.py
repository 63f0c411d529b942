"""Judge whether the weights of `run.rare_events` can be trusted.

If a few heavily weighted seeds make up all outages, the spread between groups says little about the error.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from qkdjax.estimation.figures import Figures
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.params import ARCHITECTURES
from qkdjax.model.service import FALLBACK, HYBRID, QKD_ONLY, UNSERVED

_ENOUGH = 30  # effective seeds, for Student's interval to hold
_NEGLIGIBLE = 0.01  # outages that make up less of an architecture's unavailability need not be resolved
_TINY = 1e-300  # makes 0/0 a 0 where no outage was seen


def effective_seeds(simulation: Simulation, metrics: Figures) -> Float[np.ndarray, " point"]:
    """Return the effective sample size of the outages: how many equal seeds would do as well.

    For the seeds' weights w and outages u it is (Σ w·u)² / Σ (w·u)². It is that of QKD-only or, if lower and
    if its outages matter, that of Hybrid. With no outage seen, it is 0. `metrics` are the simulation's own.
    """
    outages = _outages(simulation)
    # Over n seeds, Σ w·u is n·mean and Σ (w·u)² is n²·(the mean's variance) + n·mean².
    square = np.maximum(outages.estimate, 0) ** 2
    effective = square / np.maximum(outages.variance() + square / simulation.seeds, _TINY)

    column = simulation.columns.index(("max_unavailability", "all"))
    hybrid_unavailability = metrics.estimate[:, ARCHITECTURES.index("hybrid"), column]
    # Traffic that stays on PQC can be down for far longer than the strictest SLA allows.
    yardstick = np.minimum(hybrid_unavailability, simulation.study.params.traffic.allowed.min())
    hybrid_matters = outages.estimate[:, HYBRID] > _NEGLIGIBLE * yardstick
    return np.where(hybrid_matters, effective.min(axis=1), effective[:, QKD_ONLY])


def doubts(simulation: Simulation) -> list[str]:
    """Return the warnings about a simulation's weights. Without `run.rare_events` it has none."""
    if not simulation.study.settings.run.rare_events:
        return []
    effective = effective_seeds(simulation, simulation.metrics()).min()
    return list(warnings(simulation.seeds, effective))


def warnings(seeds: int, effective: float) -> Iterator[str]:
    """Yield a warning if the `effective` sample of these `seeds` is too small."""
    if effective == 0:
        yield (
            "Even with run.rare_events no seed saw an outage, so the intervals only bound them. "
            "Raise run.seeds."
        )
    elif effective < _ENOUGH:
        advised = 2 * seeds * _ENOUGH / effective  # twice what seems enough, since `effective` is rough
        yield (
            f"The weights are poor: the outages rest on an effective sample of {effective:.0f} of "
            f"{seeds:,} seeds, so their intervals may be too narrow. "
            f"Raise run.seeds to {advised:,.0f} or more."
        )


def _outages(simulation: Simulation) -> Figures:
    """Return the share that counts as an outage, with the axes (point, keyed).

    It is the mean over all pools or, where every site is held to the SLAs, that of the worst pool.
    """
    params = simulation.study.params
    share = FALLBACK if params.outage == "threshold" else UNSERVED
    by_point = simulation.shares[simulation.points.source]
    by_pool = by_point[:, :, share]  # point, pool, keyed
    if params.sla.scope != "worst":
        return by_pool.map(lambda rows: rows.mean(axis=-2))
    # The estimate picks the pool, and every row follows it.
    worst = by_pool.estimate.argmax(axis=-2, keepdims=True)[None]
    return by_pool.map(lambda rows: np.take_along_axis(rows, worst, axis=-2).squeeze(axis=-2))
