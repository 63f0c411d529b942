"""The tables of the `optimize` experiment."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qkdjax.economics.metrics import METRICS
from qkdjax.estimation.figures import Figures
from qkdjax.estimation.simulation import Simulation
from qkdjax.estimation.tables import SLA_COLUMNS, judged_against
from qkdjax.model.service import FALLBACK, UNSERVED
from qkdjax.model.settings import HOUR
from qkdjax.studies.optimize.candidates import Candidates
from qkdjax.studies.optimize.descent import Point
from qkdjax.studies.optimize.objective import Objective
from qkdjax.studies.optimize.options import BUFFER
from qkdjax.studies.optimize.search import Trial
from qkdjax.studies.optimize.space import Space, Vector
from qkdjax.studies.optimize.structure import Structure

_SHOWN = (
    *("lcosec", "npv", "eac", "min_availability", "max_unavailability", "fallback", "unserved"),
    *("capex_pv", "opex_pv", "risk_sla_pv", "risk_sndl_pv", "salvage_pv"),
)
_AT_BOUND = 2e-3  # of a range; the last steps of a descent are smaller


class Judged(NamedTuple):
    """A design, measured on seeds that the search did not use."""

    objective: Objective
    design: Vector
    simulation: Simulation
    metrics: Figures

    @property
    def shares(self) -> np.ndarray:
        return self.simulation.shares.estimate[0]

    def figure(self, metric: str, traffic_class: str = "all") -> Figures:
        return self.metrics[self.objective.columns.index((metric, traffic_class))]

    def interval(self, metric: str, traffic_class: str = "all") -> tuple[float, ...]:
        return tuple(map(float, self.figure(metric, traffic_class).interval()[:3]))


def designs(judged: Mapping[str, Judged]) -> pd.DataFrame:
    rows = [
        (name, metric, *trial.interval(metric), METRICS[metric].unit)
        for name, trial in judged.items()
        for metric in _SHOWN
    ]
    table = pd.DataFrame(rows, columns=["design", "metric", "value", "ci_low", "ci_high", "unit"])
    return table[np.isfinite(table["value"])].reset_index(drop=True)


def gains(judged: Mapping[str, Judged]) -> pd.DataFrame:
    """What the optimized design saves. Both designs met the same seeds, so the interval is a paired one."""
    best, rows = judged["optimized"], []
    for name, other in judged.items():
        for metric in ("lcosec", "npv") if name != "optimized" else ():
            ours, theirs = best.figure(metric).sampled(), other.figure(metric).sampled()
            if np.isfinite([ours.rows, theirs.rows]).all():
                gain, low, high, _ = (theirs - ours).interval()
                share = gain / theirs.estimate if theirs.estimate else 0.0
                rows.append((name, metric, gain, low, high, METRICS[metric].unit, share))
    return pd.DataFrame(rows, columns=["against", "metric", "gain", "ci_low", "ci_high", "unit", "share"])


def sla(judged: Mapping[str, Judged]) -> pd.DataFrame:
    rows = []
    for label, trial in judged.items():
        study = trial.objective.study
        by_site = trial.simulation.by_site().unavailability.estimate[0, trial.objective.architecture]
        for name, down in zip(study.params.traffic.classes, by_site.T, strict=True):
            rows.append(
                (label, name, *judged_against(study, name, trial.interval("availability", name), down))
            )
    return pd.DataFrame(rows, columns=["design", "class", *SLA_COLUMNS])


def sites(space: Space, best: Judged, margins: pd.DataFrame) -> pd.DataFrame:
    """`margins` is the table of sites that `Screen` gives for the design."""
    *buffers, refresh = space.split(best.design)
    needed = space.demand_bps(refresh)
    shares = np.clip(best.shares[..., best.objective.architecture - 1], 0, 1)
    return margins[["node", "supply_bps", "demand_bps"]].assign(
        **dict(zip(BUFFER, buffers, strict=True)),
        key_age_h=np.divide(buffers[1], HOUR * needed, out=np.zeros_like(needed), where=needed > 0),
        fallback=shares[:, FALLBACK],
        unserved=shares[:, UNSERVED],
        weakness=margins["weakness"],
    )


def variables(space: Space, best: Judged, point: Point) -> pd.DataFrame:
    """Where each variable ended. `slope_at_upper` is the Lagrangian's, summed over the values held there."""
    _, low, high = space.ranges(point.position)
    upper = (point.position >= 1 - _AT_BOUND) & (high > low)
    lower = (point.position <= _AT_BOUND) | (high <= low)
    *parts, refresh = space.split(np.arange(len(low)))
    groups = {f"buffer.{name}": part for name, part in zip(BUFFER, parts, strict=True)}
    for name, at in zip(best.objective.study.params.traffic.classes, refresh, strict=True):
        groups[f"traffic.classes.{name}.refresh_hz"] = np.array([at])
    rows = []
    for key, at in groups.items():
        if len(at := at[space.free[at]]):
            spread = np.quantile(best.design[at], [0, 0.5, 1])
            counts = len(at), int(lower[at].sum()), int(upper[at].sum())
            bounds = space.low[at].min(), space.high[at].max()
            rows.append((key, *bounds, *spread, *counts, point.prices[at][upper[at]].sum()))
    columns = "parameter lower upper min median max count at_lower at_upper slope_at_upper"
    return pd.DataFrame(rows, columns=columns.split())


def trusted(candidates: Candidates | None, structure: Structure | None) -> pd.DataFrame:
    """Every pair of sites that has, or had, trusted nodes on its links."""
    columns = "from to links length_km nodes_before nodes rate_before_bps rate_bps"
    if candidates is None:
        return pd.DataFrame(columns=columns.split())
    table = _by_pair(candidates, candidates.given if structure is None else structure.pairs)
    return table[(table["nodes"] > 0) | (table["nodes_before"] > 0)][columns.split()].reset_index(drop=True)


def trials(candidates: Candidates | None, tried: Sequence[tuple[Trial, bool]]) -> pd.DataFrame:
    """For each network that was simulated, where its trusted nodes differ from the study's."""
    rows = []
    for number, (trial, kept) in enumerate(tried, 1):
        assert candidates is not None and trial.structure is not None
        moved = _by_pair(candidates, trial.structure.pairs).query("nodes != nodes_before")
        outcome = float(trial.point.cost), trial.point.feasible, kept
        rows += [
            (number, *move, *outcome) for move in moved[["from", "to", "nodes_before", "nodes"]].to_numpy()
        ]
    columns = "trial from to nodes_before nodes_tried objective feasible kept"
    return pd.DataFrame(rows, columns=columns.split())


def _by_pair(candidates: Candidates, pairs: np.ndarray) -> pd.DataFrame:
    named: dict[frozenset[str], tuple[str, str]] = {}
    ends = [named.setdefault(frozenset(route.ends), route.ends) for route in candidates.routes]
    kinds = pd.DataFrame([ends[route] for route in candidates.route], columns=["from", "to"]).assign(
        links=pairs,
        length_km=candidates.km[candidates.route],
        nodes_before=np.where(candidates.given > 0, candidates.trusted, 0),
        nodes=np.where(pairs > 0, candidates.trusted, 0),
        rate_before_bps=candidates.given * candidates.rate_bps,
        rate_bps=pairs * candidates.rate_bps,
    )
    how = dict.fromkeys(kinds.columns[2:], "sum") | {
        "length_km": "first",
        "nodes_before": "max",
        "nodes": "max",
    }
    return kinds.groupby(["from", "to"], sort=False).agg(how).reset_index()


def pareto(space: Space, front: list[Judged], objective: str) -> pd.DataFrame:
    """From the cheapest design to the most available, without those that another beats on both."""
    rows: list[tuple[float, ...]] = []
    for trial in sorted(front, key=lambda trial: trial.interval(objective)[0]):
        cost, down = trial.interval(objective), trial.interval("max_unavailability")
        if np.isfinite(cost[0]) and (not rows or down[0] < rows[-1][0]):
            rows.append((*down, *cost, space.split(trial.design)[1].sum()))
    columns = (
        "max_unavailability unavailability_low unavailability_high objective objective_low objective_high"
    )
    return pd.DataFrame(rows, columns=[*columns.split(), "storage_bits"])
