"""`network.build` and `deployment.on_pqc`: the keys in which a plan is written."""

import networkx as nx
import numpy as np
import pytest
from cases import ONLY_PMU, kite, pair, script

from qkdjax import InputError, Study, estimate
from qkdjax.estimation.screen import Screen
from qkdjax.model.rates import SUPPLY, rate_table

PMU, BY_CLASS = "traffic.classes.pmu", ("unavailability", "late", "qkd_share")
ANNUITY = (1.06 ** -np.arange(1, 16)).sum()
TWO_CHAINS = [{"from": "A", "to": "B"}, {"from": "B", "to": "A", "trusted": 2}]


def times_down(study, seed=0):
    """For each pool: when it has no supply, as (start, end)."""
    table = np.asarray(rate_table(study.params, study.topology).table, float)
    spans = []
    for ends, rates in study.sampler.lane_rates(table, seed):
        dark = np.repeat(rates[SUPPLY] < 1, np.diff(ends, prepend=0))
        spans.append(np.flatnonzero(np.diff(dark, prepend=False, append=False)).reshape(-1, 2).tolist())
    return spans


@pytest.mark.parametrize("changes", [{}, {"keys": "pairwise", "outage": "threshold"}])
def test_with_nothing_built_every_architecture_is_pqc(changes):
    nothing = {"network.build": [], "deployment.on_pqc": {"all": "all"}, f"{PMU}.delay_bound_ms": 8}
    found = estimate(pair(nothing | changes))
    for metric, name in [
        *((m, "all") for m in ("npv", "capex_pv", "lcosec")),
        *((m, "pmu") for m in BY_CLASS),
    ]:
        pqc, *others = (found.get(metric, kind, name).value for kind in ("pqc", "qkd", "hybrid"))
        assert others == pytest.approx([pqc, pqc], rel=1e-9), metric


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_traffic_left_on_pqc_has_its_availability_exposure_and_cost(keys):
    """A is the centre. B stays on PQC, and its messages travel 10 km."""
    changes = {"keys": keys, "network.centre": "A", f"{PMU}.delay_bound_ms": 8}
    whole, mixed = estimate(pair(changes)), estimate(pair(changes | {"deployment.on_pqc": {"pmu": ["B"]}}))
    late_a, late_b = np.exp(-(8 - 0.2) / 2), np.exp(-(8 - 0.2 - 0.05 - 0.3) / 2)
    down = (late_a + 5e-4 + (1 - 5e-4) * late_b) / 2
    for architecture in ("qkd", "hybrid"):
        found = [mixed.get(metric, architecture, "pmu").value for metric in BY_CLASS]
        assert found == pytest.approx([down, (late_a + late_b) / 2, 0.5])
        exposed = (whole.get("risk_sndl_pv", architecture).value + whole.get("risk_sndl_pv", "pqc").value) / 2
        assert mixed.get("risk_sndl_pv", architecture).value == pytest.approx(exposed)
        assert mixed.get("risk_sla_pv", architecture).value == pytest.approx(
            50 * 3 * 8760 * 2 * down * ANNUITY
        )
    added = [
        mixed.get("capex_pv", kind).value - whole.get("capex_pv", kind).value for kind in ("qkd", "hybrid")
    ]
    assert added == pytest.approx([15_000 * (1 + 1.06**-10), 0])


def test_a_build_adds_devices_and_dark_fibre_but_no_delay_or_classical_cost():
    base = {f"{PMU}.delay_bound_ms": 8, "prices.energy_kwh": 0}
    one, two = estimate(pair(base)), estimate(pair(base | {"network.build": TWO_CHAINS}))
    for metric, name in (("npv", "all"), ("late", "pmu")):
        assert two.get(metric, "pqc", name).value == pytest.approx(
            one.get(metric, "pqc", name).value, rel=1e-12
        )
    capital = 3 * 150_000 + 2 * 60_000
    capex, opex = (two.get(metric).value - one.get(metric).value for metric in ("capex_pv", "opex_pv"))
    assert capex == pytest.approx(capital * (1 + 1.06**-10))
    assert opex == pytest.approx((0.12 * capital + 3 * 2_000 + 10 * 300) * ANNUITY)


def test_chains_on_one_fibre_are_cut_together_but_fail_alone():
    built = {"keys": "pairwise", "network.build": TWO_CHAINS}
    cut = pair(built | {"disturbances.cuts_per_km_year": 200, "disturbances.repair_hours": 1})
    first, second = times_down(cut)
    assert first and first == second
    assert cut.key_graph.bridges(np.ones(2, bool)).all() and cut.topology.detours is None
    first, second = times_down(pair(built | {"disturbances.outages_per_month": 200}))
    assert first and second and first != second


def test_replayed_events_reach_every_chain(tmp_path):
    file = script(tmp_path, "cut,B,A,1000,500,", "loss_step,A,B,5000,100,200")
    study = pair({"keys": "pairwise", "network.build": TWO_CHAINS, "disturbances.file": file})
    assert times_down(study) == [[[1000, 1500], [5000, 5100]]] * 2


def test_a_build_follows_a_files_own_trusted_nodes_and_parallel_links(tmp_path):
    graph = nx.MultiGraph()
    graph.add_nodes_from(["A", "B", ("T", {"role": "trusted"})])
    for source, target, km in (("A", "B", 50), ("A", "T", 20), ("T", "B", 40)):
        graph.add_edge(source, target, length_km=km)
    base = {
        "keys": {"name": "pairwise", "detours": 0},
        "qkd": {"name": "exponential", "r0_bps": 1e5, "eta": 0.1},
        "fiber": {"alpha": 0.2, "fixed_loss_db": 0},
        "disturbances": {"name": "none", "file": script(tmp_path, "cut,T,B,1000,500,")},
        "run": {"days": 1, "warmup_hours": 0},
    }
    via_t = {"from": "A", "to": "B", "parallel": 2}
    entries = [via_t | {"pairs": 2}, via_t | {"trusted": 1}, {"from": "A", "to": "B"}]
    study = Study(base | ONLY_PMU | {"network.build": entries}, graph=graph)
    assert len(set(study.pools)) == 4
    np.testing.assert_allclose(
        Screen(study).pools["supply_bps"], 1e5 * 10 ** (-0.02 * np.array([40, 40, 20, 50]))
    )
    topology = study.topology
    assert (topology.device_pairs, topology.trusted_nodes) == (2 + 2 + 4 + 1, 1 + 1 + 3)
    assert (topology.quantum_km, topology.classical_km) == (3 * 60 + 50, 60 + 50)
    assert times_down(study) == [[[1000, 1500]]] * 3 + [[]]
    assert not study.key_graph.bridges(np.ones(4, bool)).any()


@pytest.mark.parametrize("keys", ["pooled", "pairwise"])
def test_leaving_out_bursts_that_move_no_key_changes_no_value(keys):
    study = kite({"keys": keys, "deployment.on_pqc": {"goose": ["D"], "sv": ["D"], "pmu": "all"}})
    fixed = study.with_fixed_bursts()
    assert fixed.chunks.segments_per_seed < study.chunks.segments_per_seed
    np.testing.assert_allclose(
        estimate(fixed).shares.value, estimate(study).shares.value, rtol=1e-5, atol=1e-9
    )
    assert estimate(study).shares.value.any()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("network.build", "A", "network.build: expected a list"),
        ("network.build", [["A", "B"]], r"network.build\[0\]: name the link's two sites"),
        ("network.build", [{"from": "A", "to": "C"}], r"build\[0\]: no link .* A is linked to B"),
        (
            "network.build",
            [{"from": "A", "to": "B", "pair": 2}],
            r"\[0\].pair: unknown field. Did you mean pairs",
        ),
        ("network.build", [{"from": "A", "to": "B", "pairs": 0}], r"network.build\[0\].pairs"),
        ("network.build", [{"from": "A", "to": "B", "trusted": 1.5}], "trusted: expected a whole number"),
        ("network.build", [{"from": "A", "to": "B", "parallel": 2}], "parallel: give 1 to 1, not 2"),
        ("deployment.on_pqc", ["A"], "deployment.on_pqc: give the sites for each class"),
        ("deployment.on_pqc", {"pmv": "all"}, "there is no class pmv. Did you mean pmu"),
        ("deployment.on_pqc", {"pmu": "A"}, "deployment.on_pqc.pmu: give a list of sites"),
        ("deployment.on_pqc", {"all": ["C"]}, "deployment.on_pqc.all: there is no site C"),
    ],
)
def test_bad_entries_name_their_key(key, value, message):
    with pytest.raises(InputError, match=message):
        pair({key: value})
