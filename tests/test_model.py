"""Demand, supply, delay, service levels and bounds, against figures worked out by hand or by SciPy."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from cases import ONLY_PMU, critical, pair, standard_error
from scipy import integrate, optimize

from qkdjax import Study, estimate
from qkdjax.estimation.screen import Screen
from qkdjax.model import delay, stability, supply
from qkdjax.model.service import exposure_of, service_levels


def _line(changes=None, traffic=(1, 1, 1)):
    graph = nx.Graph()
    for name, scale in zip("ABC", traffic, strict=True):
        graph.add_node(name, traffic=scale)
    graph.add_edge("A", "B", length_km=20)
    graph.add_edge("B", "C", length_km=50, fixed_loss_db=1)
    base = {
        "qkd": {"name": "exponential", "r0_bps": 1e6, "eta": 0.1},
        "fiber": {"alpha": 0.2, "fixed_loss_db": 6},
    }
    return Screen(Study(base | ONLY_PMU | {"network.centre": "A"} | (changes or {}), graph=graph))


@jax.jit
def _service(params, topology, shares):
    return service_levels(params, topology, exposure_of(params, topology, shares))


PMU_BPS = 256 + 60 * 128


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [PMU_BPS] * 3),
        ({"traffic.arrivals": "envelope"}, [256 + 1.5 * 60 * 128] * 3),
        ({"traffic.classes.pmu.one_time_pad": True}, [PMU_BPS + 60 * 800] * 3),
        ({"traffic.aggregation": "routed"}, [3 * PMU_BPS, 2 * PMU_BPS, PMU_BPS]),
        ({"traffic.aggregation": "routed", "traffic.classes.pmu.reach": "neighbour"}, [PMU_BPS] * 3),
        ({"traffic": "session_keys", "traffic.classes.pmu.one_time_pad": True}, [256] * 3),
        ({"traffic.classes.video": {"rate_hz": 10, "refresh_hz": 2}}, [PMU_BPS + 512 + 1280] * 3),
    ],
)
def test_demand(changes, expected):
    np.testing.assert_allclose(_line(changes).sites["demand_bps"], expected)


@pytest.mark.parametrize("sharing", ["max_min", "sla_weighted"])
def test_loss_and_rate_and_no_key_counted_twice(sharing):
    screen = _line({"supply.sharing": sharing}, traffic=(1, 3, 9))
    np.testing.assert_allclose(screen.links["loss_db"], [10, 11])
    np.testing.assert_allclose(screen.links["rate_bps"], [1e5, 10**4.9])
    assert screen.sites["supply_bps"].sum() == pytest.approx(screen.links["rate_bps"].sum())
    if sharing == "sla_weighted":
        demand = screen.sites["demand_bps"]
        assert screen.sites["supply_bps"][0] == pytest.approx(1e5 * demand[0] / (demand[0] + demand[1]))


def test_max_min_fills_claims_like_water():
    shares = supply.max_min(jnp.array([0.0, 1, 6, 11, 21]), jnp.array([[1.0, 10]] * 5))
    np.testing.assert_allclose(shares, [[0, 0], [0.5, 0.5], [1, 5], [1, 10], [6, 15]])


def test_a_chain_delivers_its_slowest_hop():
    graph = nx.Graph()
    graph.add_node("T", role="trusted")
    graph.add_edge("A", "T", length_km=20)
    graph.add_edge("T", "B", length_km=60)
    study = Study(graph=graph)
    screen = Screen(study)
    assert study.sites == ("A", "B")
    assert screen.sites["supply_bps"].sum() == pytest.approx(screen.links["rate_bps"].min())
    assert (study.topology.device_pairs, study.topology.trusted_nodes) == (2, 1)


def test_inserted_trusted_nodes_bring_a_dark_link_within_reach():
    dark = Study({"network": "longhaul", "network.trusted_nodes": 0})
    assert "No key on 1 link" in Screen(dark).warnings()[0]
    assert "cannot keep up with mean demand at 2 sites: G4, G16" in Screen(dark).warnings()[1]
    lit = dark.replace({"network.insert_trusted": True})
    assert Screen(lit).links["rate_bps"].min() >= 50_000
    assert lit.topology.trusted_nodes == 3


def test_margin_condition():
    assert Screen(pair(supply=11_000)).warnings() == [
        "The margin is below δ = 20% of demand at 2 sites: A, B."
    ]
    assert Screen(pair({"supply.margin": 0.1}, supply=11_000)).warnings() == []


def test_lundberg_exponent_solves_its_equation():
    rates, bits = np.array([[60.0, 0.5]] * 4 + [[0, 0]]), np.array([128.0, 2000])
    kappa = stability.lundberg_exponent(np.array([5000, 1e-3, 0, -10, 5]), rates, bits)
    exact = optimize.brentq(
        lambda k: rates[0] @ np.expm1(k * bits) - k * (rates[0] @ bits + 5000), 1e-6, 0.01, xtol=1e-16
    )
    np.testing.assert_allclose(kappa, [exact, 2e-3 / (rates[0] @ bits**2), 0, 0, 1], rtol=1e-5)


def test_lundberg_exponent_gives_the_simulated_tail():
    changes = {
        "traffic.arrivals": "poisson",
        "solver": "step",
        "run.seeds": 128,
        "buffer": {"b_min": 0, "b_max": 1e6},
    }
    study = pair(changes, supply=10_100)
    kappa = Screen(study).sites["kappa_per_bit"][0]
    tails = estimate(study, {"buffer.b_min": [1e6 - 5e3, 1e6 - 2e4]}).get("fallback", "qkd")
    near, far = tails.value
    error = np.hypot(*standard_error(tails) / tails.value) / 1.5e4  # at most: the two rise together
    assert error < 0.015 * kappa
    assert np.log(near / far) / 1.5e4 == pytest.approx(kappa, abs=critical(1, 32) * error)
    assert far < np.exp(-kappa * 2e4)


@pytest.mark.parametrize(("queue", "switch"), [(0.2, 1.5), (1.5, 1.5), (1.5, 1.5001), (20, 1.5)])
def test_delay_tail_and_split_bound(queue, switch):
    slack = 6.0
    inside = integrate.quad(lambda t: np.exp(-t / queue - (slack - t) / switch) / queue, 0, slack)[0]
    exact = inside + np.exp(-slack / queue)
    assert delay.sum_tail(jnp.array(slack), queue, switch) == pytest.approx(exact, rel=1e-4)
    tau = np.linspace(0, slack, 20_001)
    best = min((np.exp(-tau / queue) + np.exp(-(slack - tau) / switch)).min(), 1)
    assert exact < delay.split_bound(jnp.array(slack), queue, switch) == pytest.approx(best, rel=1e-4)
    assert delay.sum_tail(jnp.array(-1.0), queue, switch) == 1


@pytest.mark.parametrize("outage", ["exhaustion", "threshold"])
def test_availability_formulas(outage):
    pmu = {"delay_bound_ms": 6.25, "queue_ms": 1, "reach": "neighbour"}
    study = pair({"outage": outage, "pqc.unavailability": 0.01, "traffic.classes.pmu": pmu})
    chi, unserved, phi = np.array([0.2, 0.1]), np.array([0.05, 0.02]), np.array([0, 0.5])
    found = _service(study.params, study.topology, np.array([[chi, unserved]] * 2))

    normal, slack = np.exp(-6.0), 6.0 - 0.3  # 10 km and the cipher take 0.25 ms
    late = (1.5 * np.exp(-slack / 1.5) - np.exp(-slack)) / 0.5
    lost = 0.01 + 0.99 * late
    if outage == "exhaustion":
        expected = [
            0.01 + 0.99 * np.exp(-slack),
            *(unserved + phi * chi * lost + (1 - unserved - phi * chi) * normal),
        ]
    else:
        expected = [0.01 * (1 + late), *(chi * (1 + late))]
    np.testing.assert_allclose(found.unavailability[:, 0], expected, rtol=1e-5)
    np.testing.assert_allclose(found.qkd_share[:, 0], [0, 1, 0.95], rtol=1e-6)
    starved = _service(study.params, study.topology, np.ones((2, 2, 2)))
    np.testing.assert_allclose(starved.unavailability[1:], 1)


def test_cached_keys_and_credentials_bridge_an_outage_of_the_key_service():
    def unavailability(pqc):
        study = pair({"pqc": {"repair_hours": 3} | pqc})
        return _service(study.params, study.topology, np.zeros((2, 2, 2))).unavailability[:, 0]

    assert unavailability({}) == pytest.approx([5e-4, 0, 0], rel=1e-5, abs=1e-10)
    assert unavailability({"key_lifetime_hours": 6}) == pytest.approx([6.77e-5, 0, 0], rel=1e-3, abs=1e-10)
    assert unavailability({"credential_hours": 3}) == pytest.approx(
        [5e-4, 0, 5e-4 / np.e], rel=1e-5, abs=1e-10
    )


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_relays_are_the_sites_and_trusted_nodes_on_the_way(keys):
    graph = nx.Graph()
    nx.add_path(graph, "ABTC", length_km=10)
    graph.add_node("T", role="trusted")
    relays = Study({"keys": keys, "network.centre": "A"}, graph=graph).topology.relays
    np.testing.assert_allclose(relays, [[0, 0], [0, 0.5], [2, 1]])


def test_a_starved_relay_without_traffic_of_its_own_counts():
    graph = nx.Graph(
        [("A", "B", {"length_km": 1, "rate_bps": 0}), ("B", "C", {"length_km": 1, "rate_bps": 1e6})]
    )
    graph.add_node("A", traffic=0)
    changes = {
        "network.centre": "A",
        "traffic.aggregation": "routed",
        "traffic.arrivals": "mean",
        "run.days": 2,
    }
    study = Study(
        ONLY_PMU | changes | {"disturbances": "none", "solver": "event", "run.seeds": 1}, graph=graph
    )
    assert estimate(study).get("unserved", "qkd").value == pytest.approx(1 / 3)


def test_the_screen_sees_the_load_profile():
    study = pair({"profile.daily": [1] * 18 + [5] * 6, "profile.seasonal": [1] * 12})
    sites = Screen(study).sites
    np.testing.assert_allclose(sites["burst_demand_bps"], 25_000)
    assert sites["weakness"][0].startswith("peak demand outruns supply")
    assert "Set run.days=366" in study.notes[-1]
