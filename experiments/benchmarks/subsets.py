"""Hold the planner against simulating every subset of the links of small random networks.

The rival knows nothing of the planner's formulas. It gives each subset one chain on every link, tries several
buffers and two choices of traffic, and takes the cheapest that the simulation shows to meet every SLA.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

from qkdjax import Study
from qkdjax.core import config
from qkdjax.core.result import Monitor
from qkdjax.design.siting.candidates import Candidates
from qkdjax.design.siting.planner import find_plan
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import simulate
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.plan import Options

MODEL = {
    "keys": "pairwise",
    "sla.scope": "worst",
    "disturbances": "field",
    "traffic.peers": "linked",
    "network.centre": "A",
    "solver": "event",
    "run.seeds": 8192,
}
_LEVELS = np.geomspace(5e6, 1e9, 8)  # of b_max, within the planner's default bounds
_DAY_S = 86_400  # its default limit on key age
_FEW_SEEDS = 1024
_NETWORKS = 9


def random_case(seed: int, sites: int, chords: int) -> Study:
    """Return a ring with some chords, with random lengths and traffic, and with repairs of 8 to 48 h."""
    rng = np.random.default_rng(seed)
    names = list("ABCDEFG"[:sites])
    graph = nx.Graph()
    for name in names:
        graph.add_node(name, traffic=rng.uniform(0.5, 1.5))
    nx.add_cycle(graph, rng.permutation(names).tolist())
    absent = sorted(map(sorted, nx.non_edges(graph)))
    graph.add_edges_from(absent[number] for number in rng.choice(len(absent), chords, replace=False))
    for link in graph.edges.values():
        link["length_km"] = rng.uniform(10, 45)
    return Study(MODEL | {"disturbances.repair_hours": rng.uniform(8, 48)}, graph=graph)


def npv_if_valid(study: Study, b_min: np.ndarray, b_max: np.ndarray) -> float:
    """Return the lowest NPV of those rows of buffers that are shown to meet every SLA, or infinity."""
    points = {"buffer.b_min": b_min, "buffer.b_max": b_max}
    # Most networks miss so clearly that a few seeds show it.
    for seeds in (_FEW_SEEDS, study.seeds):
        simulation = simulate(
            study.replace({"run.seeds": seeds}).with_fixed_bursts(), points, width=len(_LEVELS)
        )
        metrics = simulation.metrics()[:, ARCHITECTURES.index("hybrid")]
        sla_ratio = metrics[:, simulation.columns.index(("sla_ratio", "all"))].interval()
        if (sla_ratio.low > 1).all():
            break
    return float(
        metrics.estimate[sla_ratio.high <= 1, simulation.columns.index(("npv", "all"))].min(initial=np.inf)
    )


def planned(study: Study, **options: Any) -> tuple[float, float]:
    """Return the plan's NPV on the study's own seeds, which is infinite if it misses, and its capital."""
    chosen = config.update(Options(), options, "plan")
    candidates = Candidates(study, chosen, study.seeds)
    best = find_plan(candidates, Monitor(), chosen.clock(study)).best
    built = study.replace(candidates.changes(best.structure))
    b_min, b_max, _ = (np.tile(values, (len(_LEVELS), 1)) for values in best.buffers)
    return npv_if_valid(built, b_min, b_max), best.capital


def best_subset(study: Study, below: float = np.inf) -> float:
    """Return the lowest NPV of any subset of the links that meets every SLA, if that is `below` a figure.

    A subset is not simulated if its equipment alone shows that it cannot be the best.
    """
    candidates = Candidates(study, Options(), study.seeds)
    worth = candidates.worth
    every_gain = np.sum(candidates.has * (worth.secrets + worth.downtime * worth.on_pqc))
    price = candidates.price(worth.npv)[candidates.trusted == 0]
    subsets: list[list[int]] = []
    for count in range(len(study.sites) - 1, len(price) + 1):
        subsets += map(list, itertools.combinations(range(len(price)), count))

    best = below
    for subset in sorted(subsets, key=lambda subset: price[subset].sum()):
        if worth.pqc_npv + price[subset].sum() + worth.npv.site * len(study.sites) - every_gain >= best:
            break
        ends = [candidates.runs[run].ends for run in subset]
        joined = nx.Graph(ends)
        if len(joined) < len(study.sites) or not nx.is_connected(joined):
            continue
        for on_pqc in ({}, {"pmu": "all"}):
            build = [{"from": source, "to": target} for source, target in ends]
            built = study.replace({"network.build": build, "deployment.on_pqc": on_pqc})
            oldest = _DAY_S * Screen(built).pools["demand_bps"].to_numpy()
            b_max = np.minimum(_LEVELS[:, None], np.maximum(oldest, 1)[None])
            best = min(best, npv_if_valid(built, 0.9 * b_max, b_max))
    return best if best < below else np.inf


def subsets() -> Iterator[tuple[str, str]]:
    """Give each plan's NPV as a multiple of the best subset's, and that of the plans under a further rule."""
    for seed in range(_NETWORKS):
        sites = 5 + seed % 3
        study = random_case(100 + seed, sites, chords=1 + seed // 3 % 3)
        npv, capital = planned(study)
        surviving, _ = planned(study, survive_cut=True)
        within_budget, _ = planned(study, budget=capital)
        repair_hours = float(study.params.disturbances.repair_hours)
        yield (
            f"{sites} sites, {len(study.chains)} links, repairs of {repair_hours:.0f} h",
            f"plan {npv / best_subset(study):.4f} of the best subset; with survive_cut {surviving / npv:.4f} "
            f"of the plan, and with its capital as the budget {within_budget / npv:.4f}",
        )
