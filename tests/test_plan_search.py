"""The planner's search and its formulas, against plans by hand, every subset of links, and separate runs."""

import networkx as nx
import numpy as np
import pytest
from benchmarks import subsets
from cases import critical
from plan_cases import candidates_of, ring

from qkdjax import Study
from qkdjax.core.result import Monitor
from qkdjax.design import seeds
from qkdjax.design.clock import Clock
from qkdjax.design.siting import candidates as candidates_module
from qkdjax.design.siting.appraisal import Appraiser
from qkdjax.design.siting.candidates import Structure
from qkdjax.design.siting.mending import Mender
from qkdjax.design.siting.planner import find_plan
from qkdjax.design.siting.proposals import EVERY_LINK, Proposals
from qkdjax.design.siting.solver import Solver
from qkdjax.estimation.simulation import simulate
from qkdjax.model.params import ARCHITECTURES

pytestmark = pytest.mark.usefixtures("optimised")
HYBRID = ARCHITECTURES.index("hybrid")
RING = ("CA", "AB", "BD", "DE", "EF", "FC")
FIELD = {"disturbances": "field", "traffic.peers": "linked"}


def structure_of(candidates, links):
    """One chain for each time that a link is listed, and all traffic but PMU."""
    chains = np.zeros(len(candidates.run), int)
    for link in links:
        (run,) = (number for number, run in enumerate(candidates.runs) if set(run.ends) == set(link))
        chains[candidates.kinds_on(run)[0]] += 1
    return Structure(chains, candidates.has & (np.array(candidates.classes) != "pmu")[None])


def separate_run(candidates, appraisal):
    buffers = {f"buffer.{name}": values.tolist() for name, values in appraisal.buffers._asdict().items()}
    return simulate(candidates.study.replace(candidates.changes(appraisal.structure) | buffers))


@pytest.mark.parametrize("repair_hours", [8, 24, 48])
def test_the_plan_for_a_ring_is_no_dearer_than_the_ring_by_hand(repair_hours):
    study = ring(repair_hours)
    by_hand = {"network.build": [{"from": a, "to": b} for a, b in RING]}
    by_hand["deployment.on_pqc"] = {"pmu": list("ABDEF")}
    b_max = np.full((8, len(RING)), 5e6)
    npv_by_hand = subsets.npv_if_valid(study.replace(by_hand), 0.9 * b_max, b_max)
    assert npv_by_hand == pytest.approx(4.03e6, rel=0.002)
    npv, _ = subsets.planned(study)
    assert npv <= npv_by_hand


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_no_subset_of_links_and_no_further_rule_gives_a_cheaper_plan(seed):
    study = subsets.random_case(seed, sites=6, chords=2)
    npv, capital = subsets.planned(study)
    assert np.isfinite(npv)
    assert subsets.best_subset(study, below=npv / 1.02) == np.inf
    rule = [{"survive_cut": True}, {"budget": capital}, {"budget": 0.98 * capital}][seed]
    assert subsets.planned(study, **rule)[0] >= npv * (1 - 1e-6)


@pytest.mark.parametrize(
    ("links", "changes"),
    [
        (RING, FIELD),
        (("CA", "AB", "BD", "FC", "FC", "EF"), FIELD),
        (RING, {"keys.manager_unavailability": 2e-5, "risk.relay_hazard": 1e-3} | FIELD),
        (RING[:-1], {"keys": "pooled", "sla.scope": "mean"}),
    ],
    ids=["ring", "tree with a twin", "managers", "pooled"],
)
def test_an_appraisal_gives_what_a_separate_run_gives(links, changes):
    """The two have different seeds, so each has the standard error of the separate run."""
    candidates = candidates_of(ring(24, changes))
    appraiser = Appraiser(candidates, Monitor(), budget=None)
    appraisal = appraiser.simulate(appraiser.sketch(structure_of(candidates, links)))
    run = separate_run(candidates, appraisal)
    down = run.by_site().unavailability[0, HYBRID]
    npv = run.metrics()[0, HYBRID, run.columns.index(("npv", "all"))]
    allowed = critical(down.estimate.size, 32) * np.sqrt(2 * down.variance()) + 0.1 * candidates.unseen
    assert (abs(appraisal.unavailability - down.estimate) <= allowed).all()
    assert appraisal.npv == pytest.approx(
        npv.estimate, abs=critical(1, 32) * np.sqrt(2 * npv.variance()) + 1e3
    )


@pytest.mark.parametrize("links", [RING[:-1], (*RING[:-1], "CA")], ids=["bridges", "a twin"])
def test_the_closed_form_of_repairs_matches_the_simulation(links):
    """Only cuts and failing devices disturb the links here, so the sketch leaves nothing out but overlaps."""
    rare = {"disturbances": {"name": "field", "outages_per_month": 0, "maintenance_per_year": 0}}
    rare |= {"disturbances.loss_steps_per_month": 0, "traffic.arrivals": "mean", "traffic.peers": "linked"}
    candidates = candidates_of(ring(24, rare | {"run.seeds": 65_536}), b_max=[2e8, 2e8])
    sketch = Appraiser(candidates, Monitor(), budget=None).sketch(structure_of(candidates, links))
    down = separate_run(candidates, sketch).by_site().unavailability[0, HYBRID][:, 0]  # of GOOSE
    error = np.sqrt(down.variance())
    assert (error < 0.1 * down.estimate).all()
    # A run starts with full buffers, though a repair may be under way. That hides up to 2% of the loss.
    allowed = critical(len(error), 32) * error + 0.02 * down.estimate
    assert (abs(sketch.unavailability[:, 0] - down.estimate) <= allowed).all()


def test_a_link_that_cannot_make_its_load_is_mended_although_fallback_would_meet_the_slas():
    graph = nx.Graph([("A", "B", {"length_km": 10, "rate_bps": 78_000})])  # its two sites spend 78,080
    study = Study(subsets.MODEL | {"disturbances": "none", "traffic.arrivals": "mean"}, graph=graph)
    candidates = candidates_of(study, max_trusted=0)
    starved = Structure(np.array([1]), candidates.needed)
    sketch = Appraiser(candidates, Monitor(), budget=None).sketch(starved)
    assert sketch.unavailability[candidates.needed].max() < 1e-5
    assert sketch.standing.missing > 0
    assert Mender(candidates).next_after(sketch).chains.tolist() == [2]


def lattice(monkeypatch):
    """These 16 sites stand in for a large network, where moves are made several at a time."""
    monkeypatch.setattr(candidates_module, "SMALL", 0)
    graph = nx.relabel_nodes(nx.grid_2d_graph(4, 4), lambda node: "ABCDEFGHIJKLMNOP"[4 * node[0] + node[1]])
    nx.set_edge_attributes(graph, 15.0, "length_km")
    return Study(subsets.MODEL, graph=graph)


def test_a_budget_buys_a_whole_ring_of_a_large_network_that_must_survive_a_cut(monkeypatch):
    candidates = candidates_of(lattice(monkeypatch), survive_cut=True, budget=1e6)
    part = Proposals(candidates, Solver(Monitor(), Clock(1e4, "")), budget=1e6).structures[EVERY_LINK]
    sketch = Appraiser(candidates, Monitor(), budget=1e6).sketch(part)
    assert part.chains.sum() == 4 and part.protected.any()
    assert (sketch.standing.exposed, sketch.standing.overspent) == (0, 0)


def test_a_large_network_is_thinned_out_and_still_meets_the_slas(monkeypatch):
    study = lattice(monkeypatch)
    candidates = candidates_of(study, sketches=150, trusted_trials=1)
    best = find_plan(candidates, Monitor(), candidates.options.clock(study)).best
    assert best.standing.shortfall == 0
    assert 16 <= best.structure.chains.sum() <= 20  # of 24 links; a ring through all sites has 16
    run = separate_run(candidates, best)
    assert run.metrics()[0, HYBRID, run.columns.index(("sla_ratio", "all"))].interval().high <= 1


@pytest.mark.parametrize(
    ("changes", "expected"), [({}, 2048), ({"disturbances": "field"}, 8192), ({"run.seeds": 64}, 64)]
)
def test_long_events_get_more_seeds_unless_the_user_chose_a_number(changes, expected):
    """Three unseen failures of 72 h in 696 h add 0.31/seeds, which must be well within 1e-4."""
    assert seeds.enough_to_judge(ring(8, {"run.seeds": None} | changes)) == expected
