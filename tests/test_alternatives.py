"""Further key servers, chains on standby, and the cures that a plan is set beside."""

import networkx as nx
import numpy as np
import pytest
from cases import ONLY_PMU, assert_mean, pair
from plan_cases import BASE, fibre

from qkdjax import InputError, Study, estimate, plan
from qkdjax.estimation.simulation import simulate
from qkdjax.model.params import ARCHITECTURES

P = 5e-4
STRICT = BASE | {"traffic.classes.pmu.availability_target": 0.9999}


@pytest.mark.parametrize(("servers", "expected"), [(1, P), (2, 0.1 * P + (0.9 * P) ** 2), (3, 0.1 * P)])
def test_key_servers_fail_together_or_each_by_itself(servers, expected):
    one = estimate(pair())
    found = estimate(pair({"pqc.servers": servers}), gradients=["pqc.common_share"])
    assert found.get("unserved", "pqc").value == pytest.approx(expected, rel=1e-5)
    slope = P - servers * P * (0.9 * P) ** (servers - 1)
    assert found.gradient("pqc.common_share", "unserved", "pqc").value == pytest.approx(slope, abs=1e-12)
    # Each is bought again after 10 years. QKD-only has no key service.
    price = 100e3 * (servers - 1) * (1 + 1.06**-10)
    for architecture, added in {"pqc": price, "hybrid": price, "qkd": 0}.items():
        assert found.get("capex_pv", architecture).value - one.get(
            "capex_pv", architecture
        ).value == pytest.approx(added)


def spur(standby, event):
    """One link with two chains, whose buffers last for a second."""
    graph = nx.Graph([("C", "A", {"length_km": 10.0})])
    keys = {
        "keys": "pairwise",
        "network.centre": "C",
        "network.build": [{"from": "C", "to": "A", "pairs": 2, "standby": standby}],
        "disturbances": {"name": "none", "events": {"fault": event}},
        "buffer": {"b_min": 0, "b_max": 4e3},
        "traffic.arrivals": "mean",
        "solver": "event",
        "run": {"days": 30, "warmup_hours": 0, "seeds": 256},
    }
    return Study(ONLY_PMU | keys, graph=graph)


@pytest.mark.parametrize(
    ("standby", "strikes", "chains_needed"), [(False, "hop", 1), (True, "hop", 2), (True, "km", 1)]
)
def test_a_twin_stands_in_for_a_failed_device_but_not_in_a_cut(standby, strikes, chains_needed):
    """Each source is down for 1/11 of the time, and a pool is dry while so many chains are."""
    per_year = 876 / (10 if strikes == "km" else 1)
    study = spur(standby, {"strikes": strikes, "per_year": per_year, "hours": 1})
    down = simulate(study, groups="seed").by_site().unavailability.groups[:, 0, ARCHITECTURES.index("qkd")]
    assert_mean(down[:, study.sites.index("A"), 0], 11.0**-chains_needed, noise=0.05, bias=0.002)


def test_standby_is_true_or_false():
    with pytest.raises(InputError, match=r"network.build\[0\].standby: expected true or false"):
        spur("yes", {"strikes": "hop", "per_year": 1, "hours": 1})


@pytest.fixture(scope="module")
def result():
    return plan(Study(STRICT, graph=fibre(1)), stages=0, sketches=30)


def separately(changes):
    found = estimate(Study(STRICT | changes, graph=fibre(1)))
    risk = found.get("risk_sla_pv", "pqc").value + found.get("risk_sndl_pv", "pqc").value
    return found.get("npv", "pqc").value, risk, found.get("sla_ratio", "pqc").value


def test_each_alternative_is_what_a_separate_run_gives(result):
    table = result.tables["alternatives"].set_index("alternative")
    assert list(table.index) == ["pqc", "pqc_cached", "pqc_redundant", "plan"]
    assert list(table) == ["capital", "cash_npv", "risk_npv", "npv", "slas_met", "slas_missed"]
    hours = result.facts["alternatives"]["pqc_cached"]["hours"]
    assert hours == np.ceil(10 * 4 * np.log(P / 1e-4)) / 10
    runs = {
        "pqc": {},
        "pqc_cached": {"pqc.key_lifetime_hours": hours, "prices.pqc_site": 15e3 + 2e3},
        "pqc_redundant": {"pqc.servers": 2},
    }
    for name, changes in runs.items():
        npv, risk, sla_ratio = separately(changes)
        assert table.loc[name, ["npv", "risk_npv", "cash_npv"]].tolist() == pytest.approx(
            [npv, risk, npv - risk]
        )
        assert (table["slas_missed"][name] == 0) == (sla_ratio <= 1) == (name != "pqc")
    assert table["capital"].tolist() == pytest.approx([90e3, 102e3, 190e3, 90e3 + result.facts["capital"]])
    assert table["npv"]["plan"] == result.tables["designs"].query("metric == 'npv'")["value"].iloc[0]


def test_a_cure_costs_as_much_as_the_plan_at_the_price_that_is_named(result):
    plan_npv = result.tables["alternatives"]["npv"].iloc[-1]
    cached, redundant = result.facts["alternatives"].values()
    at_that_price = (
        {"pqc.key_lifetime_hours": cached["hours"], "prices.pqc_site": 15e3 + cached["loses_at"]},
        {"pqc.servers": 2, "prices.pqc_server": redundant["loses_at"]},
    )
    assert [separately(changes)[0] for changes in at_that_price] == pytest.approx([plan_npv] * 2)
    first, second = result.findings[:2]
    assert "But PQC alone with keys cached for 6.5 hours meets every SLA for $" in first
    assert second.count("would lose to the plan at $") == 2 and "a second key server" in second


def test_no_cure_is_offered_that_misses_an_sla_or_costs_more():
    """With a common share of 1 no server helps, and the caches are dearer than QKD."""
    study = Study(STRICT | {"pqc.common_share": 1}, graph=fibre(1))
    result = plan(study, stages=0, sketches=30, cache_price=1e7)
    assert result.tables["alternatives"]["slas_missed"].tolist() == [1, 0, 1, 0]
    assert not any("PQC alone with" in sentence or "would lose" in sentence for sentence in result.findings)
