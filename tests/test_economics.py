"""Cash flows against a hand calculation, and present values against numpy-financial."""

import numpy as np
import numpy_financial as npf
import pytest
from cases import kite, pair

from qkdjax import estimate
from qkdjax.studies.sensitivity.experiment import sensitivity


def _tables(changes, **supply):
    result = sensitivity(pair(changes, **supply))
    metrics = result.tables["metrics"]
    return result, metrics[metrics["class"] == "all"].set_index(["architecture", "metric"])["value"]


@pytest.mark.parametrize("rate", [0.0, 0.06, 0.3])
def test_present_values_match_numpy_financial(rate):
    result, metric = _tables({"finance.discount_rate": rate, "finance.energy_growth": 0.03, "risk.threat": 4})
    npv, secval = {}, {}
    for name, flows in result.tables["cashflow"].groupby("architecture"):
        cost = flows[["capex", "opex", "risk_sla", "risk_sndl"]].sum(axis=1) - flows["salvage"]
        npv[name], secval[name] = npf.npv(rate, cost), npf.npv(rate, flows["secval"])
        assert metric[name, "npv"] == pytest.approx(npv[name], rel=1e-12)
        assert metric[name, "eac"] == pytest.approx(-npf.pmt(rate, 15, npv[name]), rel=1e-12)
        assert metric[name, "secval_pv"] == pytest.approx(secval[name], rel=1e-12)
        assert metric[name, "lcosec"] == pytest.approx(npv[name] / secval[name], rel=1e-12)
    spent, gained = npv["hybrid"] - npv["pqc"], secval["hybrid"] - secval["pqc"]
    assert metric["hybrid", "cis"] == pytest.approx(spent / gained, rel=1e-9)
    assert metric["hybrid", "net_benefit"] == pytest.approx(0.8 * gained - spent, rel=1e-12)


def test_cash_flows_by_hand():
    changes = {
        "finance.replacement": 0.8,
        "finance.lease_growth": 0.1,
        "finance.tariff_months": [2] + [1] * 11,
    }
    result, metric = _tables(changes, supply=6000)
    flows = {name: rows.set_index("year") for name, rows in result.tables["cashflow"].groupby("architecture")}
    qkd, pqc = 150e3 + 2 * 20e3 + 2 * 50 * 100, 2 * 15e3
    for name, capital in (("pqc", pqc), ("qkd", qkd), ("hybrid", qkd + pqc)):
        own = flows[name]
        np.testing.assert_allclose(own["capex"], np.eye(16)[0] * capital + np.eye(16)[10] * 0.8 * capital)
        np.testing.assert_allclose(own["salvage"], np.eye(16)[15] * 0.5 * 0.5 * 0.8 * capital)
        np.testing.assert_allclose(
            own["opex_maintenance"], 0.1 * capital * np.array([0] + [1] * 10 + [0.8] * 5)
        )
        down = 1 - metric[name, "min_availability"]
        assert own["risk_sla"][3] == pytest.approx(50 * 3 * 2 * 8760 * down)
        assert own["secval"][3] == pytest.approx(3 * 2 * 8760 * (1 - down))
        assert own["opex"][3] == pytest.approx(own.filter(like="opex_").sum(axis=1)[3])
    year = flows["hybrid"].loc[3]
    assert year["opex_energy"] == pytest.approx((0.6 + 4 * 0.1) * 0.12 * 24 * (365 + 31))
    assert year["opex_lease"] == pytest.approx(10 * (300 + 100) * 1.1**2)
    assert (year["opex_staffing"], year["opex_compliance"]) == (6000, 4000)

    at_risk, pqc_hazard = 40e3 * 0.5 * 2, 0.05 * (1 - 0.5 ** ((8 / 12.6) ** 1.6))
    rho = 1 - 0.5 * metric["hybrid", "fallback"]
    for name, hazard in (("pqc", pqc_hazard), ("qkd", 1e-3), ("hybrid", (1 - rho) * pqc_hazard + rho * 1e-3)):
        assert flows[name]["risk_sndl"][3] == pytest.approx(at_risk * hazard)


def test_no_replacement_or_salvage_when_life_ends_with_the_horizon():
    flows = _tables({"finance.years": 10})[0].tables["cashflow"].query("architecture == 'qkd'")
    assert (flows["capex"] > 0).sum() == 1
    assert flows["salvage"].sum() == 0


def test_cis_is_not_printed_unless_secure_output_rises():
    result, metric = _tables({}, supply=6000)
    assert metric["qkd", "delta_secval_pv"] < 0
    assert ("qkd", "cis") not in metric
    assert ("pqc", "cis") not in metric
    assert "QKD-only adds no secure output, so its CIS is undefined" in " ".join(result.findings)


def test_a_users_quantity_replaces_site_hours():
    found = estimate(pair({"traffic.classes.pmu.quantity": 1000, "finance.discount_rate": 0}))
    assert found.get("secval_pv", "pqc").value == pytest.approx(15 * 3 * 1000 * (1 - 5e-4))
    assert found.get("lcosec", "pqc", "pmu").value == pytest.approx(found.get("lcosec", "pqc").value)


def test_each_relay_adds_to_the_hazard():
    """Only D's traffic to the centre passes another site. Traffic to a neighbour passes none."""
    study = kite({"network.centre": "A", "finance.discount_rate": 0, "risk.qkd_hazard": 0})
    classes = study.params.traffic.classes.values()
    at_risk = 40e3 * sum(kind.exposure for kind in classes if kind.reach == "centre")
    found = estimate(study.replace({"risk.relay_hazard": 0.01}))
    assert found.get("risk_sndl_pv", "qkd").value == pytest.approx(15 * 0.01 * at_risk)
