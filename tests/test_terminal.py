"""The terminal shows each experiment's answer, and how long a run will take."""

import re
from pathlib import Path

import pandas as pd
import pytest
from commandline import TINY, cli, flowing  # noqa: F401

from qkdjax import Study
from qkdjax.cli import monitor, show
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import batching, phrases
from qkdjax.estimation.duration import expected_seconds
from qkdjax.report import folder

SWEEP = Path(__file__).parent / "data" / "format-1" / "sweep"


def test_a_grid_and_its_sweep_show_every_architecture(capsys):
    grid = folder.load(SWEEP / "0")
    show.summary(grid)
    show.summary(folder.load(SWEEP))
    shown, lowest = (
        flowing(capsys.readouterr().out),
        grid.tables["grid"].query("metric == 'min_availability'"),
    )
    figures = lowest[["metric", "value", "ci_low", "ci_high"]].to_numpy()
    lowest = lowest.assign(text=[phrases.written(*row).value for row in figures])
    for _, rows in lowest.groupby([axis["key"] for axis in grid.facts["axes"]]):
        assert " ".join(rows["text"]) in shown
    hybrid = lowest.query("architecture == 'hybrid'").sort_values("value")["text"]
    assert f"{hybrid.iloc[0]} to {hybrid.iloc[-1]} 1 0.9 " in shown


def test_a_large_grid_keeps_its_corners(capsys):
    rows = [
        (a, b, name, "secval_pv", "all", 100.0 * a + b)
        for a in range(50)
        for b in range(21)
        for name in NAMES
    ]
    table = pd.DataFrame(rows, columns=["a", "b", "architecture", "metric", "class", "value"]).eval(
        "ci_low = value - 1\nci_high = value + 1"
    )
    options = {"metric": "secval_pv", "traffic_class": "all", "architecture": "hybrid"}
    axes = [{"key": key, "unit": ""} for key in "ab"]
    show.summary(Result("grid", {"grid": table}, facts={"options": options, "axes": axes}))
    shown = flowing(capsys.readouterr().out)
    assert re.search(r" 0 0\S* 5\S* 10 15 20 ", shown) and "49 4,900 4,905 4,910 4,915 4,920" in shown
    assert "of 1,050 points" in shown


def test_no_claim_is_cut_off(capsys):
    claims = [
        (f"Claim {n} {'is long ' * 20}", "agrees" if n % 2 else "differs", "all", "none") for n in range(30)
    ]
    show.summary(
        Result("paper", {"claims": pd.DataFrame(claims, columns=["claim", "verdict", "paper", "ours"])})
    )
    shown = flowing(capsys.readouterr().out)
    assert all(f"{claim}. Paper: all. Here: none." in shown for claim, *_ in claims)


def test_a_long_run_says_so_before_it_simulates(cli, monkeypatch):  # noqa: F811
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(batching, "simulate", interrupt)
    assert "takes roughly" not in cli(TINY, 130)
    assert re.search(r"takes roughly \S+ hours", cli(f"{TINY} run.seeds=10M run.days=10year", 130))


def test_the_forecast_is_near_the_benchmark():
    """docs/solvers.md: 1.35 s for 2,048 event seeds, and 0.62 s for 16 stepped ones."""
    study = Study({"solver": "event", "run.seeds": 2048})
    assert expected_seconds(study) == pytest.approx(1.35, rel=0.3)
    assert expected_seconds(study.replace({"solver": "step", "run.seeds": 16})) == pytest.approx(
        0.62, rel=0.3
    )


def test_the_time_left_leaves_compilation_out(tmp_path, monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(monitor, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    watching = monitor.RunMonitor(tmp_path, bars=False)
    for clock[0], done in ((0, 0), (10, 1), (13, 2)):
        watching.progress("Simulating", done, 4802)
    assert capsys.readouterr().err == "Simulating: 0.042%, about 4 hours left\n"
