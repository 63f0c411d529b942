"""Experiments on a design: buffers that differ by site, and traffic that stays on PQC."""

import numpy as np
import pytest
from cases import kite

from qkdjax import InputError, estimate, grid, sensitivity, tipping

B_MAX = np.array([2e7, 3e7, 5e7, 2e8])


def unequal(factor=1.0, **changes):
    return kite({"buffer.b_max": list(factor * B_MAX)} | changes)


def test_an_elasticity_is_for_the_same_factor_at_every_site():
    found = estimate(unequal(), gradients=["buffer.b_max"])
    row = found.gradient_table(["unserved"]).set_index("architecture").loc["qkd"]
    down, up = (estimate(unequal(factor)).get("unserved", "qkd").value for factor in (0.999, 1.001))
    expected = np.log(up / down) / 0.002
    assert row["elasticity"] == pytest.approx(expected, rel=0.02)
    # The gradient is for the same bits at every site, which would give quite another figure.
    assert abs(row["gradient"] * B_MAX.mean() / found.get("unserved", "qkd").value / expected - 1) > 0.2


def test_a_root_moves_by_its_elasticity_in_unequal_buffers():
    search = {"architecture": "qkd", "target": 0.8, "bounds": [0.1, 0.5], "confirm": False, "tolerance": 1e-6}
    moved = tipping(unequal(), sensitivities=["buffer.b_max"], **search).tables["root_sensitivity"]
    down, up = (
        tipping(unequal(factor), sensitivities=False, **search).tables["tipping"]["value"][0]
        for factor in (0.99, 1.01)
    )
    assert moved["elasticity"][0] == pytest.approx(np.log(up / down) / 0.02, rel=0.05)


def test_levers_follow_the_keyed_traffic_if_pqc_sets_the_lowest_availability():
    changes = {"deployment.on_pqc": {"pmu": "all"}, "pqc.unavailability": 0.5}
    study = kite(changes | {"traffic.classes.pmu.availability_target": 0.4})
    result = sensitivity(study, flips=0)
    assert estimate(study, gradients=["fiber.alpha"]).gradient("fiber.alpha", "min_availability").value == 0
    levers = result.tables["levers"].query("architecture == 'qkd' and metric == 'availability'")
    assert set(levers["class"]) == {"goose"}
    assert levers.set_index("parameter")["elasticity"]["fiber.alpha"] > 1
    assert any("To cut Hybrid's GOOSE downtime" in sentence for sentence in result.findings)
    assert any("grid.metric=sla_ratio" in line for line in grid(study, axes={"fiber.alpha": [0.2]}).warnings)


def test_the_default_grid_fits_small_buffers_and_says_what_it_replaces():
    result = grid(unequal(**{"buffer.b_min": [1e6, 2e6, 3e6, 4e6]}))
    assert result.tables["grid"]["buffer.b_min"].max() == B_MAX.min()
    assert any("buffer.b_min differs by site" in line for line in result.warnings)


def test_buffers_by_link_ask_for_pairwise_keys():
    with pytest.raises(InputError, match="keys=pairwise"):
        kite({"buffer.b_max": {"A–B": 6e7}})
