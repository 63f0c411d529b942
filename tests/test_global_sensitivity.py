import numpy as np
import pandas as pd
import pytest
from cases import full_pair, pair
from scipy import stats

from qkdjax import InputError
from qkdjax.core.declare import Declaration
from qkdjax.report import folder, page
from qkdjax.studies.global_sensitivity import sobol
from qkdjax.studies.global_sensitivity.distributions import distribution
from qkdjax.studies.global_sensitivity.experiment import global_sensitivity

ANY, POSITIVE = Declaration(0, "", ""), Declaration(0, "", "", low=0)
PRICES = {
    "prices.qkd_link": {"normal": [150e3, 20e3]},
    "prices": {"kms_site": {"uniform": [0, 40e3]}},
    "prices.pqc_site": {"log_normal": [15e3, 1.4]},
}


def test_ishigami():
    a, b, laws = 7, 0.1, [distribution({"uniform": [-np.pi, np.pi]}, ANY, "x")] * 3
    points = sobol.design(laws, 4096, 0)
    x, y, z = np.moveaxis(points, -1, 0)
    values = np.sin(x) * (1 + b * z**4) + a * np.sin(y) ** 2
    slopes = np.stack([np.cos(x) * (1 + b * z**4), a * np.sin(2 * y), 4 * b * z**3 * np.sin(x)], axis=-1)
    found = sobol.measures(laws, points, values, slopes[0], 0)
    v1, v2, v13 = (1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 8 * b**2 * np.pi**8 / 225
    dgsm = np.array([(1 + 2 * b * np.pi**4 / 5 + b**2 * np.pi**8 / 9) / 2, a**2 / 2, 8 * b**2 * np.pi**6 / 7])
    exact = {"first_order": [v1, v2, 0], "total": [v1 + v13, v2, v13], "total_bound": 4 * dgsm}
    for name, parts in exact.items():
        (value, low, high), truth = found[name], np.array(parts) / (v1 + v2 + v13)
        np.testing.assert_allclose(value, truth, rtol=0.01, atol=0.01)
        assert np.all((low <= truth) & (truth <= high) & (high - low < 0.2 * np.maximum(truth, 0.6)))
    np.testing.assert_allclose(found["dgsm"][0], dgsm, rtol=0.01)


@pytest.mark.parametrize(
    ("spec", "reference"),
    [
        ({"uniform": [-1, 3]}, stats.uniform(0, 3)),
        ({"log_uniform": [1, 100]}, stats.loguniform(1, 100)),
        ({"triangular": [1, 2, 5]}, stats.triang(0.25, 1, 4)),
        ({"normal": [1, 2]}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ({"normal": [1, 2, 1, 3]}, stats.truncnorm(0, 1, 1, 2)),
        ({"log_normal": [3, 2]}, stats.lognorm(np.log(2), scale=3)),
    ],
)
def test_distributions_are_truncated_and_their_bound_holds(spec, reference):
    law, shares = distribution(spec, POSITIVE, "x"), np.array([0.01, 0.3, 0.9])
    np.testing.assert_allclose(law.quantile(shares), reference.ppf(shares), rtol=1e-9)
    points = sobol.design([law], 1024, 0)
    found = sobol.measures([law], points, points[..., 0], np.ones((1024, 1)), 0)
    assert found["total"][0, 0] == pytest.approx(1, abs=0.1) and found["total_bound"][0, 0] >= 1


def test_prices_match_the_closed_form(tmp_path):
    """NPV is linear in the three prices, with one factor for all capital: one link and two sites."""
    options = {"parameters": PRICES, "metrics": ["npv", "unserved", "cis"], "samples": 1024}
    result = global_sensitivity(pair({"pqc.unavailability": 0, "delay.crypto_ms": 100}), **options)
    parts = np.array([20e3**2, 4 * 40e3**2 / 12, 4 * stats.lognorm(np.log(1.4), scale=15e3).var()])
    indices = result.tables["sobol"].set_index(["metric", "parameter"])
    npv = indices.loc["npv"].loc[["prices.qkd_link", "prices.kms_site", "prices.pqc_site"]]
    shares = parts / parts.sum()
    for name in ("first_order", "total"):
        np.testing.assert_allclose(npv[name], shares, atol=0.015)
    # The bound is tight for a normal law, and 12/π² too high for a uniform one.
    np.testing.assert_allclose(npv["total_bound"][:2], shares[:2] * [1, 12 / np.pi**2], rtol=0.015)
    assert npv["dgsm"].iloc[1] == pytest.approx(4 * npv["dgsm"].iloc[0])

    assert not indices.loc["unserved"].select_dtypes("number").any(axis=None)
    assert "at every point" in result.findings[1]
    assert len(result.warnings) == 1 and "cis is undefined" in result.warnings[0]
    assert not any(table.isna().any(axis=None) for table in result.tables.values())
    folder.save(result, tmp_path)
    assert {path.stem for path in page.draw(folder.load(tmp_path), tmp_path)} == {"report", "sobol_npv"}


def test_gradients_pass_through_the_simulation():
    """Two starved sites: unserved = 1 − (r0 / 2) / D − b_max / (D · day)."""
    parameters = {"qkd.r0_bps": {"uniform": [9e3, 10e3]}, "buffer.b_max": {"uniform": [2e7, 1e8]}}
    options = {"parameters": parameters, "architecture": "qkd", "metrics": ["unserved", "npv", "eac"]}
    indices = (
        global_sensitivity(full_pair(), samples=256, **options)
        .tables["sobol"]
        .set_index(["metric", "parameter"])
    )
    found, slopes = indices.loc["unserved"].loc[list(parameters)], np.array([1 / 2e4, 1 / (1e4 * 86_400)])
    np.testing.assert_allclose(found["dgsm"], slopes**2, rtol=1e-4)
    parts = (slopes * [1e3, 8e7]) ** 2
    np.testing.assert_allclose(found["total"], parts / parts.sum(), atol=0.02)


def test_the_default_set_is_repeatable_and_warns_of_few_samples():
    first, again, other = (global_sensitivity(pair({"run.seed": seed}), samples=16) for seed in (0, 0, 1))
    pd.testing.assert_frame_equal(first.tables["sobol"], again.tables["sobol"], check_exact=True)
    assert not first.tables["samples"].equals(other.tables["samples"])
    assert any("16 samples are too few" in warning for warning in first.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 100}, "samples: .* such as 128"),
        ({"metrics": ["availability"]}, "traffic_class: availability has no class"),
        ({"parameters": {"fiber.alfa": {"uniform": [0, 1]}}}, "parameters.fiber.alfa: .* fiber.alpha"),
        ({"parameters": {"fiber.alpha": [0, 1]}}, "parameters.fiber.alpha: give one of"),
        ({"parameters": {"fiber.alpha": {"beta": [1, 1]}}}, "parameters.fiber.alpha: give one of"),
        ({"parameters": {"fiber.alpha": {"log_uniform": [0, 1]}}}, "0 < low < high"),
        ({"parameters": {"buffer.phi": {"normal": [50, 5]}}}, "Check its unit"),
        ({"parameters": {"buffer.b_min": {"uniform": [1e6, 9e7]}}}, "parameters: .* exceeds buffer.b_max"),
    ],
)
def test_bad_options_name_their_key(options, message):
    with pytest.raises(InputError, match=f"global_sensitivity.*{message}"):
        global_sensitivity(pair(), **options)


def test_the_seeds_reported_are_those_simulated():
    """A study with `run.precision` takes at least 16 seeds, however few are asked for."""
    study = pair({"run.precision": 0.5})
    result = global_sensitivity(study, parameters=PRICES, metrics=["npv"], samples=4, seeds=4)
    assert result.facts["seeds"] == 16
