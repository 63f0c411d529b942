"""The routes' shares as a function of the parameters, against the linear program solved anew."""

import jax
import networkx as nx
import numpy as np
import pytest
from cases import kite

from qkdjax import Study, estimate, evaluate
from qkdjax.core.precision import in_float64
from qkdjax.core.result import Monitor
from qkdjax.model.supply import loss_db
from qkdjax.model.topology import rerouted

follow = in_float64(rerouted)


def by_site_and_pool(topology):
    shares = np.zeros((topology.sites, topology.pools, 2))
    shares[topology.draw_site, topology.draw_pool] = topology.draw_share
    return shares


@pytest.fixture(scope="module")
def metro():
    return Study({"keys": "pairwise", "solver": "event", "run.seeds": 32})


@pytest.mark.parametrize("key", ["fiber.alpha", "traffic.classes.pmu.rate_hz", "traffic.classes.sv.mac_bits"])
def test_nearby_shares_are_those_that_the_program_chooses(metro, key):
    nearby = metro.replace({key: metro.params.leaves()[key] * (1 + 2e-6)})
    chosen = by_site_and_pool(nearby.topology)
    assert np.abs(chosen - by_site_and_pool(metro.topology)).max() > 1e-6
    np.testing.assert_allclose(by_site_and_pool(follow(nearby.params, metro.topology)), chosen, atol=1e-9)


@pytest.mark.parametrize(
    "changes", [{"fiber.alpha": 0.05}, {"fiber.alpha": 9}, {"traffic.classes.pmu.rate_hz": 0}]
)
def test_far_shares_still_carry_each_flow_once(metro, changes):
    routes = follow(metro.params.replace(changes), metro.topology).relaying
    assert routes.route_share.min() >= 0
    totals = np.bincount(routes.route_flow, routes.route_share, routes.unrouted.size)
    np.testing.assert_allclose(totals, 1 - routes.unrouted.ravel())


def test_the_split_into_paths_does_not_jump(metro):
    """Over 1% of this key the shares move by about 0.02, unless a site's traffic leaps to another path."""
    key = "traffic.classes.pmu.refresh_hz"
    values = metro.params.leaves()[key] * np.linspace(0.97, 1.03, 7)
    shares = [by_site_and_pool(metro.replace({key: value}).topology) for value in values]
    assert np.abs(np.diff(shares, axis=0)).max() < 0.1


def test_slopes_on_metro_are_within_a_quarter_of_those_of_separate_runs(metro):
    keys = ["fiber.alpha", "traffic.classes.pmu.refresh_hz"]
    figures = estimate(metro, gradients=keys)
    for key in keys:
        value = metro.params.leaves()[key]
        step = 0.005 * value
        low, high = (estimate(metro.replace({key: value + side * step})).get("lcosec") for side in (-1, 1))
        secant = (high.value - low.value) / (2 * step)
        assert figures.gradient(key, "lcosec").value == pytest.approx(secant, rel=0.25)


def test_padding_changes_no_figure_or_slope():
    study = kite({"keys": "pairwise"})
    assert len(study.padded_topology.entry_pool) > len(study.topology.entry_pool)
    padded = estimate(study, gradients=["fiber.alpha", "buffer.b_max"])
    study.padded_topology = study.topology
    plain = estimate(study, gradients=["fiber.alpha", "buffer.b_max"])
    np.testing.assert_allclose(padded.metrics, plain.metrics, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(padded.gradients.value, plain.gradients.value, rtol=1e-5, atol=1e-9)


def test_points_with_routes_of_their_own_share_one_shape(metro):
    studies = [metro.replace({"fiber.alpha": alpha}) for alpha in (0.18, 0.24, 0.3)]
    assert len({len(study.topology.draw_site) for study in studies}) == 3
    shapes = {str(jax.tree.map(np.shape, jax.tree.leaves(study.padded_topology))) for study in studies}
    assert len(shapes) == len({(study.chunks.entries, study.chunks.depth) for study in studies}) == 1


def test_a_traced_value_follows_the_tangent():
    study = kite({"keys": "pairwise"})
    alphas = np.array([0.218, 0.222])
    traced = jax.vmap(lambda alpha: evaluate(study, study.params.replace({"fiber.alpha": alpha})))(alphas)
    separate = estimate(study, {"fiber.alpha": alphas})
    np.testing.assert_allclose(traced.get("lcosec"), separate.get("lcosec").value, rtol=1e-4)


def test_thousands_of_routings_are_announced(metro):
    class Announced(Exception):
        pass

    class Impatient(Monitor):
        def expect(self, seconds):
            raise Announced(seconds)

    def announced(key, values):
        with pytest.raises(Announced) as stopped:
            estimate(metro, {key: values}, monitor=Impatient())
        return stopped.value.args[0]

    rerouting = announced("fiber.alpha", np.linspace(0.2, 0.3, 2000))
    assert rerouting > 3 * announced("buffer.b_min", np.linspace(1e7, 2e7, 2000))


def test_a_split_measured_link_follows_the_fixed_loss():
    """Three hops share the 24 dB of fibre in a measured 30 dB, and each has the fixed loss."""
    graph = nx.Graph([("A", "B", {"length_km": 100, "loss_db": 30})])
    study = Study({"network.trusted": [["A", "B", 2]]}, graph=graph)
    for fixed_db in (6.0, 9.0):
        params = study.params.replace({"fiber.fixed_loss_db": fixed_db})
        assert loss_db(params, study.topology.hops)[0] == pytest.approx((30 - fixed_db) / 3 + fixed_db)
