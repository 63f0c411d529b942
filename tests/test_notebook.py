"""Habits from JAX and from notebooks: traced keys, Equinox's filters, optimisers, and short views."""

import tomllib
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cases import kite
from scipy.special import logit

import qkdjax
from qkdjax import InputError, Result, Study, estimate, evaluate
from qkdjax.economics.metrics import Metrics


@pytest.fixture(scope="module")
def study():
    return kite()


@pytest.mark.parametrize("transform", [jax.grad, jax.jit, lambda f: lambda x: jax.vmap(f)(np.array([x]))])
@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (lambda s, x: Study({"fiber.alpha": x}), "fiber.alpha"),
        (lambda s, x: s.replace({"buffer": {"phi": x}}), "buffer.phi"),
        (lambda s, x: s.replace({"buffer.phi": {"A": x}}), "buffer.phi"),
        (lambda s, x: s.replace({"buffer.phi": [x, 0, 0, 0]}), "buffer.phi"),
        (lambda s, x: s.replace({"run.warmup_hours": x}), "fiber.alpha"),
        (lambda s, x: Study(graph=nx.Graph([("A", "B", {"length_km": x})])), "network.length_scale"),
        (lambda s, x: estimate(s, {"buffer.phi": [x]}), "buffer.phi"),
        (lambda s, x: estimate(s, s.params.replace({"buffer.phi": x})), "buffer.phi"),
        (lambda s, x: qkdjax.grid(s, axes={"fiber.alpha": [x, 0.3]}), "fiber.alpha"),
    ],
)
def test_the_host_refuses_traced_values(study, transform, call, shown):
    with pytest.raises(InputError) as caught:
        transform(lambda x: call(study, x))(0.25)
    assert f'params.replace({{"{shown}": value}})' in str(caught.value)


def test_replace_takes_a_traced_list_and_a_known_array_under_jit(study):
    alpha = jnp.asarray(0.25)

    def total(x):
        params = study.params.replace({"buffer.phi": [x, 2 * x, 0, 0], "fiber.alpha": alpha})
        return params.fiber.alpha * params.buffer.phi.sum()

    assert jax.jit(jax.grad(total))(0.1) == pytest.approx(0.75)


def test_equinox_differentiates_every_leaf(study):
    params = study.params.replace({"fiber.alpha": 0.25})
    for given in (study.params, params):
        assert all(map(eqx.is_inexact_array, jax.tree.leaves(given)))
    slopes = eqx.filter_grad(lambda p: p.fiber.alpha * p.fiber.fixed_loss_db)(params)
    assert (slopes.fiber.alpha, slopes.fiber.fixed_loss_db, slopes.buffer.phi) == (6, 0.25, 0)


def test_an_estimate_at_params_is_that_of_a_study_with_them(study):
    changes = {"fiber.alpha": 0.25, "buffer.b_min": [1e6, 2e6, 3e6, 4e6], "disturbances.outage_minutes": 60}
    at_params, expected = estimate(study, study.params.replace(changes)), estimate(study.replace(changes))
    pd.testing.assert_frame_equal(at_params.table(), expected.table(), rtol=1e-5)

    text = repr(at_params)
    assert len(text) < 1000
    assert "4 seeds" in text
    assert f"{expected.get('lcosec').value:.3g} (" in text
    assert "2 points of prices.qkd_link" in repr(estimate(study, {"prices.qkd_link": [1, 2]}))
    assert f"{expected.get('lcosec').value:.3g}" in repr(Metrics(expected.metrics.value, expected.columns))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s: estimate(s, kite({"qkd": "cv"}).params), "not this study's"),
        (lambda s: estimate(s, [0.2]), "give keys with lists"),
        (lambda s: estimate(s, s.params.replace({"buffer.b_min": 1e9})), "exceeds buffer.b_max"),
        (lambda s: estimate(s, eqx.tree_at(lambda p: p.pqc.unavailability, s.params, -0.1)), "out of range"),
        (lambda s: evaluate(s, eqx.tree_at(lambda p: p.pqc.unavailability, s.params, -0.1)), "out of range"),
        (lambda s: s.replace(s.params), r"params.leaves\(\)"),
        (lambda s: Study(nx.path_graph(2)), r"Study\(graph="),
        (lambda s: s.params.unbounded(["risk.relay_hazard"]), "strictly inside"),
        (lambda s: s.params.from_unbounded({"run.days": 0.0}), "not a differentiable parameter"),
    ],
)
def test_mistaken_arguments_get_the_fix(study, call, words):
    with pytest.raises(InputError, match=words):
        call(study)


@pytest.mark.parametrize("curve", ["dv", "bb84", "gg02"])
def test_unbounded_values_lead_back_and_never_out_of_range(study, curve):
    params = study.replace({"qkd": curve}).params
    free, leaves = params.unbounded(), params.leaves()
    assert free["pqc.unavailability"] == pytest.approx(logit(5e-4))
    for key in leaves.keys() - free.keys():
        assert leaves[key] in params.declaration(key).bounds, key
    assert params.from_unbounded(free).leaves() == pytest.approx(leaves, rel=2e-5)
    for far in (-1e4, 1e4):
        moved = params.from_unbounded(dict.fromkeys(free, far)).leaves()
        assert all(params.declaration(key).admits(float(moved[key])) for key in free)


def test_the_slope_passes_through_the_map(study):
    slopes = jax.grad(lambda free: study.params.from_unbounded(free).buffer.phi)({"buffer.phi": logit(0.2)})
    assert slopes["buffer.phi"] == pytest.approx(0.2 * 0.8)


def test_parameters_show_their_values(study):
    buffer = study.params.replace({"buffer.phi": [0.1, 0.2, 0.3, 0.4]}).buffer
    for view in (repr(buffer), buffer._repr_html_()):
        assert all(words in view for words in ("b_min", "1.5e+07", "(bit)", "4 values, 0.1 to 0.4"))
    assert "alpha=0.22" in repr(study.params)
    assert len(repr(study.params)) < 2000
    assert "None" in repr(jax.tree.map(lambda _: None, buffer))


def test_a_result_shows_its_findings_as_text():
    result = Result("grid", {"grid": pd.DataFrame({"x": range(5000)})}, ["<b>Olten</b> runs dry."], ["Few."])
    assert all(words in repr(result) for words in ("<b>Olten</b> runs dry.", "Warning: Few.", "5,000"))
    assert "&lt;b&gt;Olten" in result._repr_html_()


def test_figures_need_no_file(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = qkdjax.check(study)
    figures = qkdjax.figures(result)
    assert figures
    assert list(tmp_path.iterdir()) == []
    assert all(figure.axes for figure in figures.values())


def test_the_version_is_the_project_s():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
    assert qkdjax.__version__ == project["project"]["version"]
