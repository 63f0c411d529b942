"""Pairwise keys against closed forms, finite differences and the coupled simulator of coupled.py."""

import jax
import networkx as nx
import numpy as np
import pytest
from cases import CLASSES, critical, pair, script, seed_shares
from coupled import KeyNetwork
from scipy import stats

from qkdjax import InputError, Study, estimate, evaluate
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import rates_at, simulate
from qkdjax.model.rates import MEAN, SUPPLY
from qkdjax.model.service import QKD_ONLY, exposure_of
from qkdjax.solvers.base import Gradients

CALM = {"bursts.per_month": 0}
SCRIPTED = CALM | {"disturbances.outages_per_month": 0, "disturbances.loss_steps_per_month": 0}
TWO_CUTS = {"C–A": (300, 3000), "C–D": (600, 3600)}
_MESH = {"CA": 8, "CB": 6, "CD": 7, "AB": 12, "BD": 10, "DE": 9}


def mesh(changes=None, links=_MESH, *, groups=None, bare=()):
    """Two triangles at the centre C, and a spur. Time runs fast: a pool lasts about a minute."""
    graph = nx.Graph((*ends, {"length_km": km}) for ends, km in links.items())
    for ends in links:
        graph.edges[tuple(ends)].update(qkd=ends not in bare, risk_group=(groups or {}).get(ends))
    base = {f"traffic.classes.{name}": None for name in CLASSES if name not in ("sv", "pmu")} | {
        "keys": "pairwise",
        "network.centre": "C",
        "qkd": {"name": "exponential", "r0_bps": 1e6, "eta": 0.1},
        "traffic.classes.pmu.rate_hz": 300,
        "buffer": {"b_min": 1.2e6, "b_max": 4e6},
        "disturbances": "none",
        "disturbances.outages_per_month": 700,
        "disturbances.outage_minutes": 4,
        "disturbances.loss_steps_per_month": 350,
        "disturbances.loss_step_hours": 0.05,
        "bursts": {"per_month": 700, "minutes": 2},
        "solver": "event",
        "run": {"days": 0.05, "warmup_hours": 0, "seeds": 32},
    }
    return Study(base | (changes or {}), graph=graph)


def bounds(study):
    """The best and the cautious `Exposure` under each seed."""

    def both(shares):
        return [exposure_of(study.params, study.topology, shares, cautious=end) for end in (False, True)]

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(both))(seed_shares(study)))


def two_cuts(folder, changes=None, cuts=TWO_CUTS):
    """Both outer links of the centre are cut for a while, and their detours share C–B."""
    rows = (f"cut,{name[0]},{name[-1]},{start},{end - start}," for name, (start, end) in TWO_CUTS.items())
    study = mesh(SCRIPTED | {"disturbances.file": script(folder, *rows)} | (changes or {}))
    return study, KeyNetwork(study, cuts)


def one_pool(supply, demand, capacity, outages_per_month):
    """The unserved share of a fluid buffer whose one link fails and is repaired at constant rates."""
    fails, repairs = outages_per_month / (30 * 86_400), 1 / 2700
    z = repairs / demand - fails / (supply - demand)
    dry = np.exp(-z * capacity) / repairs
    return dry / (1 / fails + dry - (1 / (supply - demand) + 1 / demand) * np.expm1(-z * capacity) / z)


def test_one_pool_has_its_closed_form_and_gradients():
    assert one_pool(1e5, 47_468.8, 5e7, 2) == pytest.approx(1.408e-3, rel=1e-3)
    changes = {"keys": "pairwise", "disturbances.outages_per_month": 60, "run.seeds": 16_384}
    study = pair(changes | {"run.days": 10, "run.warmup_hours": 24}, supply=50_000, demand=47_468.8)
    simulation = simulate(study, gradients=Gradients.TABLE)
    at = ..., 1, simulation.columns.index(("unserved", "all"))
    point = np.array([1e5, 47_468.8, 5e7])
    slopes = [one_pool(*(point + 1e-9j * axis), 60).imag / 1e-9 for axis in np.eye(3)]
    keys = ["qkd.r0_bps", "traffic.classes.pmu.rate_hz", "buffer.b_max"]
    # The centre's own traffic is served, so the mean over the two sites is half the pool's share.
    for figures, exact in (
        (simulation.metrics()[at][0], one_pool(*point, 60) / 2),
        (simulation.gradients(keys)[at][0], np.array(slopes) * [1, 100, 1] / 2),
    ):
        error = figures.half_width() / stats.t.isf(0.025, 31)
        assert np.all(error < 0.03 * abs(exact))
        assert np.all(abs(figures.estimate - exact) < critical(4, 32) * error)


def test_a_ring_with_ample_key_routes_round_a_cut(tmp_path):
    changes = SCRIPTED | {"qkd.r0_bps": 1e7, "disturbances.file": script(tmp_path, "cut,C,A,0,9000,")}
    ring = mesh(changes, dict.fromkeys(["CA", "AB", "BD", "DC"], 10))
    assert not seed_shares(ring).any()
    direct = ring.replace({"keys.detours": 0, "run.start": "full"})
    cut = np.array(direct.pools) == "C–A"
    lasts_s = 4e6 / Screen(direct).pools["demand_bps"].to_numpy()
    np.testing.assert_allclose(seed_shares(direct)[0, :, 1, QKD_ONLY], cut * (1 - lasts_s / 4320), rtol=1e-5)


def _assert_same_rates(study, network, seeds):
    table = rates_at(study).table[..., 0]
    session = rates_at(study).buffers.session[..., 0]
    supply, demand = network.supply, network.demand(slice(None)) @ network.crosses
    for seed in range(seeds):
        for pool, (ends, rates) in enumerate(study.sampler.lane_rates(table, seed)):
            by_second = np.repeat(rates, np.diff(ends, prepend=0), axis=1)
            np.testing.assert_allclose(by_second[SUPPLY], supply[:, seed, pool], atol=1e-3)
            np.testing.assert_allclose(by_second[MEAN] + session[pool], demand[:, seed, pool], atol=1e-3)


def _assert_conserved(ledger):
    made, received, relayed, spent, overflow, stored = ledger
    assert spent.all()
    np.testing.assert_allclose(made + received, spent + relayed + stored + overflow, rtol=1e-9)


def test_each_second_a_detour_takes_from_every_leg_what_it_delivers(tmp_path):
    study = mesh()
    network = KeyNetwork(study)
    assert ((network.asked > 0) @ network.legs).max() > 1  # some leg serves two detours at once
    _assert_same_rates(study, network, study.seeds)
    _assert_same_rates(*two_cuts(tmp_path), 1)


def test_a_logged_rate_of_zero_is_an_outage_to_the_detours(tmp_path):
    log = tmp_path / "rates.csv"
    log.write_text("time_s,from,to,rate_bps\n" + "".join(f"{t},C,B,0\n" for t in range(0, 5000, 100)))
    _assert_same_rates(
        *two_cuts(tmp_path, {"disturbances.rate_log": str(log)}, TWO_CUTS | {"C–B": (0, 4320)}), 1
    )


def test_an_overdrawn_leg_answers_for_the_key_that_it_lacked(tmp_path):
    """The limit that docs/model.md states: no key comes free, but the wrong flows go without it."""
    study, network = two_cuts(tmp_path, {"disturbances.loss_steps_per_month": 350})
    assert network.supply.min() < 0
    coupled, (_, cautious) = network.run(), bounds(study)
    _assert_conserved(coupled.ledger)
    assert (coupled.unserved - cautious.unserved)[..., QKD_ONLY].max() > 0.01
    charged_bps = seed_shares(study)[..., 1, QKD_ONLY] @ (network.mean @ network.crosses)
    lost_bps = coupled.unserved[..., QKD_ONLY].reshape(study.seeds, -1) @ np.bincount(
        network.flow, network.mean
    )
    assert np.all(charged_bps >= lost_bps * (1 - 1e-5))


@pytest.mark.parametrize("r0_bps", [1e6, 3e5], ids=["ample", "overloaded"])
def test_without_bursts_the_cautious_bound_holds_for_every_flow_under_every_seed(r0_bps):
    study = mesh(CALM | {"qkd.r0_bps": r0_bps})
    network = KeyNetwork(study)
    coupled, (best, cautious) = network.run(), bounds(study)
    _assert_conserved(coupled.ledger)
    # The simulator notices b_min up to a second late, whenever a pool's supply changes.
    changes = 1 + (np.diff(network.supply, axis=0) != 0).any(axis=2).sum(axis=0)
    rounding = changes[:, None, None, None] / 4320
    assert np.all(coupled.unserved <= cautious.unserved + rounding * [0, 0.5] + 1e-6)
    assert np.all(coupled.moved <= cautious.moved + rounding * 0.5)
    assert np.all(best.unserved <= cautious.unserved + 1e-6)
    assert cautious.unserved.mean() < 1.5 * coupled.unserved.mean()


def test_with_bursts_the_cautious_bound_holds_for_every_flow_on_average():
    study = mesh()
    coupled, (_, cautious) = KeyNetwork(study).run(), bounds(study)
    _assert_conserved(coupled.ledger)
    for name in ("unserved", "moved"):
        excess = getattr(coupled, name) - getattr(cautious, name)
        assert np.all(excess.mean(axis=0) <= critical(2 * excess[0].size, study.seeds) * stats.sem(excess))


def test_the_three_solvers_agree():
    """A step draws before it is supplied, so each outage can leave a pool dry for a second longer."""
    event = seed_shares(mesh()).mean(axis=0)
    stepped = seed_shares(mesh({"solver": "step"})).mean(axis=0)
    np.testing.assert_allclose(stepped, event, rtol=0.01, atol=700 / (30 * 86_400))
    both = simulate(mesh({"solver": "multilevel", "solver.correction_seeds": 32}), groups="seed").shares
    np.testing.assert_allclose(both.estimate[0], stepped, rtol=1e-4)
    np.testing.assert_allclose(both.uncorrected[0], event, rtol=1e-4)


def test_jax_transformations_match_finite_differences():
    """The margin reaches a pairwise study only through the detours' rates."""
    study = mesh()
    keys = ["supply.margin", "fiber.alpha", "traffic.classes.pmu.rate_hz", "traffic.classes.sv.burst_factor"]
    keys += ["buffer.b_min", "buffer.b_max", "buffer.phi"]
    values = study.params.leaves()

    def down(scales):
        params = study.params.replace({key: values[key] * scales[i] for i, key in enumerate(keys)})
        return evaluate(study, params).get("unavailability", "hybrid", "pmu")

    step = 1e-6 * np.eye(len(keys))
    batched = jax.jit(jax.vmap(jax.value_and_grad(down)))
    with jax.enable_x64(True):
        value, slopes = map(np.asarray, batched(1 + np.concatenate([step, -step])))
    up, lower = np.split(value, 2)
    assert abs(slopes[0]).min() > 1e-5
    np.testing.assert_allclose(slopes.mean(axis=0), (up - lower) / 2e-6, rtol=1e-3)
    exported = jax.export.export(jax.jit(jax.grad(down)), platforms=["cuda"])(np.ones(len(keys), np.float32))
    assert "stablehlo.while" in exported.mlir_module()


def test_the_worst_site_is_the_same_by_both_routes():
    study = mesh({"sla.scope": "worst"})
    found, traced = estimate(study), evaluate(study)
    by_site = found.sites.unavailability.estimate[2, :, 1]
    worst = found.get("unavailability", "hybrid", "pmu")
    assert study.sites[by_site.argmax()] == "E"
    assert worst.low < worst.value == pytest.approx(by_site.max())
    assert found.get("sla_ratio").value >= by_site.max() / 1e-3
    for metric in ("sla_ratio", "max_unavailability", "lcosec"):
        assert traced.get(metric) == pytest.approx(found.get(metric).value, rel=1e-4)
    costs = found.get("risk_sla_pv").value
    assert costs == pytest.approx(estimate(mesh()).get("risk_sla_pv").value)


def test_buffers_are_given_by_link_or_by_site():
    study = mesh({"buffer.b_max": {"C–A": 9e6, "B-D": 8e6, "C": 7e6, "D": 6e6, "default": 5e6}})
    expected = {"C–A": 9e6, "C–B": 7e6, "C–D": 6e6, "A–B": 5e6, "B–D": 8e6, "D–E": 6e6}
    assert dict(zip(study.pools, study.params.buffer.b_max, strict=True)) == expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"buffer.phi": {"A–E": 0.1}}, "buffer.phi: there is no link A–E"),
        ({"buffer.phi": [0.5] * 5}, "one for each of the 6 links, not 5"),
        ({"buffer.b_max": {"E": 1e6}}, "at link D–E"),
        ({"traffic.aggregation": "routed"}, "keys=pairwise already routes"),
        ({"keys": "pooled", "buffer.phi": {"C–A": 0.1}}, "there is no site C–A"),
    ],
)
def test_bad_keys_name_the_link(changes, words):
    with pytest.raises(InputError, match=words):
        mesh(changes)
