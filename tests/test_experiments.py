"""The short studies in experiments/ run, and their answers agree with closed forms and finite differences."""

import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from cases import ONLY_PMU, kite, script
from scipy.optimize import brentq

import qkdjax

# One class that needs a steady 10 kbit/s, is never late and never falls back: only missing key counts.
STEADY = ONLY_PMU | {
    "traffic.classes.pmu": {"rate_hz": 100, "mac_bits": 100, "refresh_hz": 0, "delay_bound_ms": 1e4},
    "traffic.arrivals": "mean",
    "disturbances": "none",
    "buffer.b_min": 0,
    "buffer.b_max": 1e4,
    "buffer.phi": 0,
    "solver": "event",
    "run.days": 1,
    "run.warmup_hours": 0,
    "run.seeds": 2,
}
DEMAND_BPS, DAY_S = 1e4, 86_400


def load(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "experiments" / f"{name}.py"))


def test_the_added_reserve_undoes_the_ageing(capsys):
    study, experiment = kite(), load("fibre_ageing")
    extra_mbit = experiment["main"](study)["extra_mbit"][0.18]
    assert f"add {extra_mbit:.2g} Mbit" in capsys.readouterr().out

    aged, b_min = 0.18 + experiment["AGEING"], study.params.buffer.b_min
    points = {"fiber.alpha": [0.18, aged, aged], "buffer.b_min": [b_min, b_min, b_min + 1e6 * extra_mbit]}
    new, old, topped_up = qkdjax.estimate(study, points).get("max_unavailability").value
    assert abs(topped_up - new) < 0.05 * (old - new)


def test_storage_goes_to_the_site_that_runs_dry(tmp_path, capsys):
    """A's buffer outlasts the cut at its smallest, so each bit moved to B is one more bit served."""
    cut = script(tmp_path, "cut,A,B,1000,500,")
    changes = {"disturbances.file": cut, "buffer.b_max": 1e6}
    graph = nx.Graph([("A", "B", {"length_km": 10})])
    graph.nodes["A"]["traffic"] = 0.01
    experiment = load("storage_budget")
    capacity = experiment["main"](qkdjax.Study(STEADY | changes, graph=graph))
    assert capacity.sum() == pytest.approx(2e6)
    assert capacity["B"] == pytest.approx((2 - experiment["KEPT"]) * 1e6, rel=0.01)
    unserved = (500 - capacity["B"] / DEMAND_BPS) / DAY_S / 2
    assert f"moved buffers: {unserved:.1e}" in capsys.readouterr().out


def test_only_a_link_to_the_cut_off_site_helps(tmp_path):
    cut = script(tmp_path, "cut,Quarry,Harbour,1000,3600,")
    table = load("second_link")["main"](STEADY | {"disturbances.file": cut})
    dark = 3600 / DAY_S / 4  # one site of four; its buffer holds a second
    expected = {"none": dark, "Centre–Quarry": dark, "Centre–Harbour": 0, "Harbour–Mill": 0}
    assert table["unavailability"].to_dict() == pytest.approx(expected, abs=1e-3 * dark)
    assert table["eac"]["Centre–Quarry"] > table["eac"]["none"]


def test_a_link_reaches_as_far_as_its_key_covers_both_ends():
    experiment = load("dv_or_cv")
    reach_km = experiment["main"](STEADY)
    assert set(reach_km) == {"dv", "cv"}
    for name, length_km in reach_km.items():
        params = qkdjax.Study({"qkd": name}).params
        curve, fiber = params.qkd, params.fiber

        def shortfall(loss_db, curve=curve):
            cliff = np.expm1((loss_db - curve.cutoff_db) / curve.knee_db)
            cliff /= np.expm1(-curve.cutoff_db / curve.knee_db)
            return 2 * experiment["TARGET"] * DEMAND_BPS - curve.r0_bps * 10 ** (-curve.eta * loss_db) * cliff

        loss_db = brentq(shortfall, 0, curve.cutoff_db)
        assert length_km == pytest.approx((loss_db - fiber.fixed_loss_db) / fiber.alpha, abs=0.1)


def test_both_curves_have_a_reach_under_the_usual_disturbances():
    reach_km = load("dv_or_cv")["main"]()
    assert reach_km["dv"] > reach_km["cv"]  # its fit starts higher and falls more slowly
