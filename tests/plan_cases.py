"""The small networks that the planner's tests share."""

import networkx as nx
import numpy as np
import yaml
from cases import CLASSES

from qkdjax import Study
from qkdjax.core import config
from qkdjax.design.siting.candidates import Candidates
from qkdjax.studies.plan import Options

SITES = "ABCDEF"
LINKS = ("AB", "BC", "CD", "DA", "BE", "EC", "EF")  # A is the centre; EF is a bridge
KEPT = ("pmu", "m1")
BASE = {f"traffic.classes.{name}": None for name in CLASSES if name not in KEPT} | {
    "traffic.classes.pmu": {"rate_hz": 100, "mac_bits": 100, "refresh_hz": 0},
    "traffic.classes.m1": {"rate_hz": 50, "mac_bits": 100, "refresh_hz": 0},
    "traffic.arrivals": "mean",
    "qkd": {"name": "exponential", "r0_bps": 2e5, "eta": 0.1},
    "fiber": {"alpha": 0.2, "fixed_loss_db": 0},
    "network.centre": "A",
    "keys": "pairwise",
    "sla.scope": "worst",
    "finance": {"years": 10, "life_years": 10},
    "prices.energy_kwh": 0,
    "disturbances": "none",
    "solver": "event",
    "run": {"days": 1, "warmup_hours": 0, "seeds": 2},
}
NEEDED = {"pqc.unavailability": 0.01}  # PQC misses every target


def fibre(seed=0, **marks):
    """Random lengths and traffic. Only C and F have m1."""
    rng, graph = np.random.default_rng(seed), nx.Graph()
    for site in SITES:
        graph.add_node(site, traffic=rng.uniform(0.4, 2), traffic_m1=rng.uniform(0.5, 2) * (site in "CF"))
    for link in LINKS:
        graph.add_edge(*link, **{"length_km": rng.uniform(15, 85)} | marks.get(link, {}))
    return graph


def ring(repair_hours=8, changes=None):
    """Six sites on a ring with one chord, under the paper's disturbances."""
    graph = nx.Graph()
    for ends, km in {"CA": 20, "AB": 25, "BD": 30, "DE": 25, "EF": 20, "FC": 30, "AE": 40}.items():
        graph.add_edge(*ends, length_km=km)
    keys = {"keys": "pairwise", "sla.scope": "worst", "network.centre": "C", "solver": "event"}
    keys |= {"run.seeds": 8192, "disturbances.repair_hours": repair_hours}
    return Study(keys | (changes or {}), graph=graph)


def candidates_of(study, **options):
    return Candidates(study, config.update(Options(), options, "plan"), study.seeds)


def designed(result, study, graph):
    keys = yaml.safe_load(result.files["design.yaml"])
    return Study(keys | {name: study.config[name] for name in ("run", "solver")}, graph=graph)
