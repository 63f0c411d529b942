"""The tables that `optimize` and `plan` share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qkdjax.design.options import BUFFER
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.sizing.space import Space, Vector
from qkdjax.economics.metrics import METRICS
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.tables import SLA_COLUMNS, judged_against
from qkdjax.model.service import FALLBACK, UNSERVED
from qkdjax.model.settings import HOUR
from qkdjax.studies.optimize.judging import Judged

_SHOWN = (
    *("lcosec", "npv", "eac", "min_availability", "max_unavailability", "fallback", "unserved"),
    *("capex_pv", "opex_pv", "risk_sla_pv", "risk_sndl_pv", "salvage_pv"),
)
_AT_BOUND = 2e-3  # of a range; the last steps of a descent are smaller


class Tried(NamedTuple):
    """A network that a search simulated."""

    structure: Structure
    objective: float
    feasible: bool
    kept: bool  # it was the best so far


def of_designs(judged: Mapping[str, Judged], space: Space, screen: Screen) -> dict[str, pd.DataFrame]:
    """Return the tables that compare the `judged` designs, and that of the pools of the `optimized` one."""
    return {
        "designs": _designs(judged),
        "gains": _gains(judged),
        "sla": _sla(judged),
        "sites": _pools(space, judged["optimized"], screen.pools),
    }


def _designs(judged: Mapping[str, Judged]) -> pd.DataFrame:
    rows = []
    for name, design in judged.items():
        rows += [(name, metric, *design.interval(metric), METRICS[metric].unit) for metric in _SHOWN]
    table = pd.DataFrame(rows, columns=["design", "metric", "value", "ci_low", "ci_high", "unit"])
    return table[np.isfinite(table["value"])].reset_index(drop=True)


def _gains(judged: Mapping[str, Judged]) -> pd.DataFrame:
    """Return what the optimized design saves. All met the same seeds, so the intervals are paired ones."""
    rows = []
    for name, other in judged.items():
        if name == "optimized":
            continue
        for metric in ("lcosec", "npv"):
            ours = judged["optimized"].figure(metric).sampled()
            theirs = other.figure(metric).sampled()
            if np.isfinite([ours.rows, theirs.rows]).all():
                gain, low, high, _ = (theirs - ours).interval()
                share = gain / theirs.estimate if theirs.estimate else 0.0
                rows.append((name, metric, gain, low, high, METRICS[metric].unit, share))
    return pd.DataFrame(rows, columns=["against", "metric", "gain", "ci_low", "ci_high", "unit", "share"])


def _sla(judged: Mapping[str, Judged]) -> pd.DataFrame:
    rows = []
    for label, design in judged.items():
        by_site = design.simulation.by_site().unavailability.estimate[0, design.objective.architecture]
        for name, down in zip(design.study.params.traffic.classes, by_site.T, strict=True):
            outcome = judged_against(design.study, name, design.interval("availability", name), down)
            rows.append((label, name, *outcome))
    return pd.DataFrame(rows, columns=["design", "class", *SLA_COLUMNS])


def _pools(space: Space, best: Judged, margins: pd.DataFrame) -> pd.DataFrame:
    """Return `sites.csv`. `margins` is the table of the pools that `Screen` gives for the design."""
    design = space.split(best.design)
    needed = space.demand_bps(design.refresh_hz)
    keyed = best.objective.architecture - 1  # PQC-only has no shares
    shares = np.clip(best.shares[..., keyed], 0, 1)
    return margins[["node", "supply_bps", "demand_bps"]].assign(
        b_min=design.b_min,
        b_max=design.b_max,
        phi=design.phi,
        key_age_h=np.divide(design.b_max, HOUR * needed, out=np.zeros_like(needed), where=needed > 0),
        fallback=shares[:, FALLBACK],
        unserved=shares[:, UNSERVED],
        weakness=margins["weakness"],
    )


def variables(space: Space, best: Judged, position: Vector, slopes: Vector) -> pd.DataFrame:
    """Return where each variable ended. `slope_at_upper` adds up the `slopes` of the values held there."""
    _, low, high = space.ranges(position)
    is_at_upper = (position >= 1 - _AT_BOUND) & (high > low)
    is_at_lower = (position <= _AT_BOUND) | (high <= low)
    places = space.split(np.arange(len(low)))
    places_by_key = {f"buffer.{name}": getattr(places, name) for name in BUFFER}
    for name, place in zip(best.study.params.traffic.classes, places.refresh_hz, strict=True):
        places_by_key[f"traffic.classes.{name}.refresh_hz"] = np.array([place])
    rows = []
    for key, all_places in places_by_key.items():
        at = all_places[space.free[all_places]]
        if len(at):
            bounds = (space.low[at].min(), space.high[at].max())
            spread = np.quantile(best.design[at], [0, 0.5, 1])
            counts = (len(at), int(is_at_lower[at].sum()), int(is_at_upper[at].sum()))
            rows.append((key, *bounds, *spread, *counts, slopes[at][is_at_upper[at]].sum()))
    columns = "parameter lower upper min median max count at_lower at_upper slope_at_upper"
    return pd.DataFrame(rows, columns=columns.split())


def trusted(candidates: Candidates | None, structure: Structure | None) -> pd.DataFrame:
    """Return a row for each pair of sites that has, or had, trusted nodes on its links."""
    columns = ["from", "to", "links", "length_km", "nodes_before", "nodes", "rate_before_bps", "rate_bps"]
    if candidates is None or structure is None:
        return pd.DataFrame(columns=columns)
    table = _by_pair(candidates, structure.chains)
    return table[(table["nodes"] > 0) | (table["nodes_before"] > 0)][columns].reset_index(drop=True)


def trials(candidates: Candidates | None, tried: Sequence[Tried]) -> pd.DataFrame:
    """Return for each network that was simulated where its trusted nodes differ from the study's."""
    rows = []
    for number, (structure, *outcome) in enumerate(tried, 1):
        assert candidates is not None
        moved = _by_pair(candidates, structure.chains).query("nodes != nodes_before")
        for move in moved[["from", "to", "nodes_before", "nodes"]].to_numpy():
            rows.append((number, *move, *outcome))
    columns = "trial from to nodes_before nodes_tried objective feasible kept"
    return pd.DataFrame(rows, columns=columns.split())


def _by_pair(candidates: Candidates, chains: np.ndarray) -> pd.DataFrame:
    """Return the chains, nodes and rates between each two sites, as given and with these `chains`."""
    named: dict[frozenset[str], tuple[str, str]] = {}  # parallel runs take the first one's order of the ends
    ends = [named.setdefault(frozenset(run.ends), run.ends) for run in candidates.runs]
    given = candidates.given.chains
    kinds = pd.DataFrame([ends[run] for run in candidates.run], columns=["from", "to"]).assign(
        links=chains,
        length_km=candidates.km[candidates.run],
        nodes_before=np.where(given > 0, candidates.trusted, 0),
        nodes=np.where(chains > 0, candidates.trusted, 0),
        rate_before_bps=given * candidates.rate_bps,
        rate_bps=chains * candidates.rate_bps,
    )
    how = dict.fromkeys(kinds.columns[2:], "sum")
    how |= {"length_km": "first", "nodes_before": "max", "nodes": "max"}
    return kinds.groupby(["from", "to"], sort=False).agg(how).reset_index()


def pareto(space: Space, front: list[Judged], objective: str) -> pd.DataFrame:
    """Return the designs from the cheapest to the most available, without any that another beats on both."""
    rows = []
    least_down = np.inf
    for design in sorted(front, key=lambda design: design.value(objective)):
        if np.isfinite(design.value(objective)) and design.value("max_unavailability") < least_down:
            least_down = design.value("max_unavailability")
            storage_bits = space.split(design.design).b_max.sum()
            rows.append((*design.interval("max_unavailability"), *design.interval(objective), storage_bits))
    columns = (
        "max_unavailability unavailability_low unavailability_high objective objective_low objective_high"
    )
    return pd.DataFrame(rows, columns=[*columns.split(), "storage_bits"])
