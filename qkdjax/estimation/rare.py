"""Whether the weights of `run.rare_events` can be trusted."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from qkdjax.estimation.figures import Figures
from qkdjax.estimation.simulation import Simulation
from qkdjax.model.service import FALLBACK, HYBRID, QKD_ONLY, UNSERVED

_ENOUGH = 30  # effective seeds, for Student's interval to hold
_NEGLIGIBLE = 0.01  # outages that make up less of an architecture's unavailability need not be resolved


def effective_seeds(simulation: Simulation, metrics: Figures) -> Float[np.ndarray, " point"]:
    """The effective sample size of the outages, (Σ w·u)² / Σ (w·u)²: how many equal seeds would do as well.

    It is that of QKD-only or, if lower and if its outages matter, that of Hybrid. The outages are those of
    all pools or, where every site is held to the SLAs, of the worst. With none seen, it is 0.
    """
    params = simulation.study.params
    share = FALLBACK if params.outage == "threshold" else UNSERVED
    by_pool = simulation.shares[simulation.points.source][:, :, share]
    outages = by_pool.map(lambda rows: rows.mean(axis=-2))
    if params.sla.scope == "worst":
        worst = by_pool.estimate.argmax(axis=-2)[None, :, None]
        outages = by_pool.map(lambda rows: np.take_along_axis(rows, worst, axis=-2)[:, :, 0])
    square = np.maximum(outages.estimate, 0) ** 2
    effective = square / np.maximum(outages.variance() + square / simulation.seeds, 1e-300)
    down = metrics.estimate[:, -1, simulation.columns.index(("max_unavailability", "all"))]
    # Traffic that stays on PQC can be down for far longer than the strictest SLA allows.
    matters = outages.estimate[:, HYBRID] > _NEGLIGIBLE * np.minimum(down, params.traffic.allowed.min())
    return np.where(matters, effective.min(axis=1), effective[:, QKD_ONLY])


def doubts(simulation: Simulation) -> list[str]:
    """The warnings about a simulation's weights, if it has any."""
    if not simulation.study.settings.run.rare_events:
        return []
    return list(warnings(simulation.seeds, effective_seeds(simulation, simulation.metrics()).min()))


def warnings(seeds: int, effective: float) -> Iterator[str]:
    if not effective:
        yield (
            "Even with run.rare_events no seed saw an outage, so the intervals only bound them. "
            "Raise run.seeds."
        )
    elif effective < _ENOUGH:
        yield (
            f"The weights are poor: the outages rest on an effective sample of {effective:.0f} of "
            f"{seeds:,} seeds, "
            "so their intervals may be too narrow. Raise run.seeds to "
            f"{2 * seeds * _ENOUGH / effective:,.0f} or more."
        )
