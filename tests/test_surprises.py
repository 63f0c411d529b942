"""Why more demand seems to help: each cause against separate runs, and each experiment that must say so."""

import networkx as nx
import pytest
from cases import ONLY_PMU, pair

import qkdjax
from qkdjax import Study, estimate
from qkdjax.estimation import demand_gain, surprises
from qkdjax.estimation.demand_gain import Subject
from qkdjax.estimation.simulation import simulate
from qkdjax.solvers.base import Gradients

REFRESH = "traffic.classes.pmu.refresh_hz"
CLAIM = "under supply.sharing=max_min a site claims its demand plus a margin"
ALONG = {"sensitivities": False, "along": REFRESH, "along_points": 2}
STEP = 0.005  # relative, to each side
BURSTY = {
    "traffic.classes.pmu.rate_hz": 100,
    "traffic.classes.pmu.mac_bits": 100,
    "traffic.classes.pmu.burst_factor": 3,
    REFRESH: 10,
    "traffic.arrivals": "mmpp",
    "bursts.per_month": 100,
    "buffer.b_max": 10e6,
    "buffer.b_min": 3e6,
    "disturbances": "none",
    "solver": "event",
    "run.days": 2,
    "run.seeds": 32,
}


def _demand(refresh):
    """The mean bit/s of a site of traffic 1."""
    return 10_000 + 256 * refresh


@pytest.fixture(scope="module")
def spur():
    """B gets just its claim from the link to the busy hub, which has ample key from C. Only B runs dry."""
    graph = nx.Graph()
    graph.add_node("Hub", traffic=10)
    graph.add_edge("Hub", "B", length_km=10, rate_bps=100e3)
    graph.add_edge("Hub", "C", length_km=10, rate_bps=10e6)
    return Study(ONLY_PMU | BURSTY, graph=graph)


def _down(study, refresh, architecture="hybrid", changes=None):
    changed = study.replace({REFRESH: refresh} | (changes or {}))
    return float(estimate(changed).get("max_unavailability", architecture).value)


def _slope(figure):
    """In the logarithm of the refresh rate, from two separate runs."""
    return (figure(10 * (1 + STEP)) - figure(10 * (1 - STEP))) / (2 * STEP)


def _said(result):
    return [finding for finding in result.findings if "demand seems to help" in finding]


def test_a_growing_claim_is_the_cause(spur):
    def with_the_old_claim(refresh):
        margin = 1.2 * _demand(10) / _demand(refresh) - 1
        return _down(spur, refresh, changes={"supply.margin": margin})

    simulation = simulate(spur, gradients=Gradients.TABLE)
    surprise = demand_gain.diagnose(simulation, [REFRESH], Subject())
    assert surprise.slope == pytest.approx(_slope(lambda refresh: _down(spur, refresh)), rel=0.02)
    assert surprise.with_supply_held == pytest.approx(_slope(with_the_old_claim), rel=0.02)
    assert surprise.slope < 0 < surprise.with_supply_held
    (finding,) = demand_gain.explain(simulation, [REFRESH], Subject())
    assert CLAIM in finding and "diluted" not in finding
    assert "Raising supply.margin helps" in finding
    assert _down(spur, 10, changes={"supply.margin": 0.21}) < _down(spur, 10)


@pytest.mark.parametrize(("keys", "supply"), [("pooled", 30e3), ("pairwise", 15e3)])
def test_a_diluted_share_is_the_cause_where_the_supply_cannot_move(keys, supply):
    study = pair(BURSTY | {"keys": keys, "traffic.classes.pmu.burst_factor": 10}, supply=supply)

    def of_the_old_demand(refresh):
        return _down(study, refresh, "qkd") * _demand(refresh) / _demand(10)

    simulation = simulate(study, gradients=Gradients.TABLE)
    surprise = demand_gain.diagnose(simulation, [REFRESH], Subject("qkd"))
    assert surprise.slope == pytest.approx(_slope(lambda refresh: _down(study, refresh, "qkd")), rel=0.02)
    assert surprise.undiluted == pytest.approx(_slope(of_the_old_demand), rel=0.02)
    assert surprise.slope < 0 < surprise.undiluted
    (finding,) = demand_gain.explain(simulation, [REFRESH], Subject("qkd"))
    assert "The unserved share is diluted" in finding
    assert "supply follows" not in finding and "gain is left" not in finding


def test_nothing_is_said_or_simulated_where_demand_does_harm(spur, monkeypatch):
    study = spur.replace({"supply.margin": 50, REFRESH: 100})  # both ends claim more than the link makes
    assert _down(study, 101) > _down(study, 100)
    assert surprises.explain_anew(study, [REFRESH], Subject(), None) == []
    monkeypatch.setattr(surprises, "explain_anew", lambda *_: pytest.fail("It simulated again."))
    assert not _said(qkdjax.grid(study, axes={REFRESH: [100, 110]}))


def test_the_main_job_explains_a_lever(spur):
    (finding,) = _said(qkdjax.sensitivity(spur, flips=0))
    assert CLAIM in finding and "Hybrid's" in finding


def test_a_grid_explains_a_fall_along_demand(spur):
    (finding,) = _said(qkdjax.grid(spur, axes={"buffer.phi": [0.4, 0.5], REFRESH: [10, 0]}))
    assert f"{REFRESH}=5" in finding and CLAIM in finding


def test_a_search_explains_a_demand_that_must_be_high_enough(spur):
    options = {"parameter": REFRESH, "bounds": [5, 15], "sensitivities": False, "confirm": False}
    result = qkdjax.tipping(spur, target=1 - _down(spur, 10), **options)
    assert result.tables["tipping"]["favourable"].item() == "higher"
    assert _said(result) == [result.findings[1]]
    assert result.findings[1].startswith("At the tipping point") and CLAIM in result.findings[1]
    (without_root,) = _said(qkdjax.tipping(spur, target=0.5, **options))
    assert CLAIM in without_root


@pytest.mark.parametrize(
    ("options", "place"),
    [
        ({"sensitivities": [REFRESH]}, "At the tipping point"),
        (ALONG | {"along_bounds": [9.99, 10.01]}, f"At {REFRESH}=9.99"),
        (ALONG | {"along_bounds": [5, 15]}, f"At {REFRESH}=15"),
    ],
    ids=["derivative", "boundary", "boundary beyond the bounds"],
)
def test_a_search_explains_a_root_that_demand_moves_the_good_way(spur, options, place):
    search = {"parameter": "buffer.b_max", "bounds": [5e6, 20e6], "confirm": False}
    (finding,) = _said(qkdjax.tipping(spur, target=1 - _down(spur, 10), **search, **options))
    assert finding.startswith(place) and CLAIM in finding


def test_a_global_analysis_explains_its_samples(spur):
    laws = {REFRESH: {"uniform": [5, 15]}, "buffer.phi": {"uniform": [0.4, 0.5]}}
    (finding,) = _said(qkdjax.global_sensitivity(spur, parameters=laws, samples=4))
    assert finding.startswith("At a typical one of the 4 samples in 4") and CLAIM in finding


def test_scenarios_explain_a_busier_future_that_fares_better(spur):
    cases = {"busy": {"scale": {REFRESH: 2}}, "usual": {"set": {}}}
    (finding,) = _said(qkdjax.scenarios(spur, paper=False, cases=cases))
    assert finding.startswith("From usual towards busy") and CLAIM in finding
