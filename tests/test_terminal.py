"""The terminal shows each experiment's answer, and how long a run will take."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from commandline import TINY, cli, flowing  # noqa: F401

from qkdjax import Study
from qkdjax.cli import monitor, show
from qkdjax.core.result import LONG_S, Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import batching, phrases
from qkdjax.estimation.duration import expected_seconds
from qkdjax.report import folder, keykinds, settings
from qkdjax.studies.sensitivity import experiment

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


def test_a_folder_of_the_first_release_counts_as_pooled_and_judged_by_the_mean():
    old = folder.load(SWEEP.parent / "run")
    assert keykinds.of(old).noun == "site"
    assert settings.sla_scope(old.config) == "mean"


def test_the_terminal_waits_for_neither_pandas_nor_matplotlib():
    program = "import sys, qkdjax.cli.show; print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert not {"pandas", "matplotlib"} & set(printed.stdout.split())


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


@pytest.mark.parametrize("solver", ["event", "step"])
def test_the_forecast_grows_with_the_work(solver):
    study = Study({"solver": solver, "run.seeds": 16, "run.days": 10})
    once = expected_seconds(study)
    assert once > 0
    assert expected_seconds(study.replace({"run.seeds": 64})) == pytest.approx(4 * once, rel=0.1)
    assert expected_seconds(study.replace({"run.days": 40})) > once
    assert expected_seconds(study, gradients=True) > once
    assert expected_seconds(study, times=3) == pytest.approx(3 * once)
    # Points share their timelines, so they cost no more than separate simulations.
    assert once < expected_seconds(study, 2) < expected_seconds(study, 8) <= 8 * once


def test_a_long_forecast_allows_for_stepping_through_starved_pools():
    study = Study({"solver": "step", "run.seeds": 4096})
    starved = study.replace({"fiber.fixed_loss_db": 40})
    assert expected_seconds(starved) > 2 * expected_seconds(study)


def test_a_forecast_is_shown_if_it_is_long_and_again_only_if_it_doubles(tmp_path, capsys):
    watching = monitor.RunMonitor(tmp_path, bars=False)
    shown = []
    for seconds in (0.9 * LONG_S, 2 * LONG_S, 3 * LONG_S, 10 * LONG_S):
        watching.expect(seconds)
        printed = capsys.readouterr()
        shown.append("takes roughly" in printed.out + printed.err)
    assert shown == [False, True, False, True]


def test_the_time_left_leaves_compilation_out(tmp_path, monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(monitor, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    watching = monitor.RunMonitor(tmp_path, bars=False)
    for clock[0], done in ((0, 0), (10, 1), (13, 2)):
        watching.progress("Simulating", done, 4802)
    assert capsys.readouterr().err == "Simulating: 0.042%, about 4 hours left\n"


def test_the_comparison_is_printed_once_and_before_the_flips_are_searched(cli, monkeypatch, capsys):  # noqa: F811
    early = []
    find_flips = experiment.find_flips
    monkeypatch.setattr(
        experiment, "find_flips", lambda *given: early.append(capsys.readouterr().out) or find_flips(*given)
    )
    later = cli(f"+experiment=sensitivity {TINY} --no-draw")
    assert "The three architectures" in early[0] and "SLAs met" in early[0]
    assert "The three architectures" not in later and "Saved in" in later
