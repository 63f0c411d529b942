"""A plan on the command line, in the terminal and on the page."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from commandline import cli, flowing, write  # noqa: F401
from test_report_pages import laid_out, legend

import qkdjax
from qkdjax.cli.monitor import RunMonitor
from qkdjax.report import settings
from qkdjax.report.pages import optimize as optimize_page
from qkdjax.report.pages import plan as plan_page

QUICK = "solver=event run.seeds=64 run.days=10 --no-draw"
SEARCH = "plan.sketches=30 plan.trusted_trials=1 plan.stages=3"
STORED_PLAN = Path(__file__).parent / "data" / "format-1" / "plan"
ODD = {"Basel": "St. Gallen", "Aarau": "1e3", "Baden": "${x}", "Bern": "Zürich"}


def tutorial():
    """The last part's file, and its two commands."""
    text = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")
    links, *commands = re.findall(r"```\w+\n(.*?)```", text.partition("## From your links")[2], re.S)
    return links, *(command.strip().removeprefix("python -m qkdjax ") for command in commands)


def test_the_tutorial_leads_to_a_plan_that_other_experiments_repeat(cli, monkeypatch):  # noqa: F811
    links, planning, comparing = tutorial()
    write("fibre.csv", re.sub("|".join(ODD), lambda name: ODD[name[0]], links))
    printed = flowing(cli(f"{planning} {QUICK} {SEARCH}"))
    plan = qkdjax.load("outputs/plan")
    assert printed.index(plan.findings[0]) < printed.index("The order of building")
    assert "ci_low" not in printed
    assert "PQC with a second key server" in printed
    built = plan.tables["plan_links"].query("chains > 0")
    assert built.set_index("to")["trusted_nodes"]["Sion"] > 0

    figures, words = laid_out(optimize_page, plan)
    before, after = figures["map"].axes
    places = [
        {text.get_text(): tuple(getattr(text, "xy", ())) for text in axes.texts} for axes in (before, after)
    ]
    assert set(places[0]) == {"Olten", "Sion", *ODD.values()} and places[0].items() <= places[1].items()
    assert sorted(text.get_text() for text in after.texts if text.get_text().isdigit()) == sorted(
        map(str, built["stage"])
    )
    assert {"Trusted node", "Site partly on PQC", "Stage 1"} <= set(legend(figures["map"]))
    assert "The plan beside cheaper cures" in words and "PQC with keys cached for 6.5 hours" in words
    assert "Hollow: some sites miss an SLA" in legend(figures["frontier"])
    assert f"${plan.tables['materials']['capital'].sum():,.0f}" in words

    cli(f"{comparing} {QUICK} run.seeds={plan.facts['seeds']}")
    figure = plan.tables["designs"].set_index(["design", "metric"])["value"]["optimized", "lcosec"]
    metrics = qkdjax.load("outputs/planned").tables["metrics"].set_index(["architecture", "metric", "class"])
    assert metrics["value"]["hybrid", "lcosec", "all"] == pytest.approx(figure, rel=1e-5)

    awkward = shutil.copytree("outputs/plan", Path("Zürich (Nord), v2"))
    (_, suggested), _ = settings.commands(plan, awkward)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    repeated = yaml.safe_load(cli(f"{suggested.removeprefix('python -m qkdjax')} --cfg job"))
    assert repeated["keys"]["name"] == "pairwise"
    cli("+experiment=check design=../outputs/plan/design.yaml --no-draw hydra.run.dir=checked")
    cli("--repeat checked --no-draw hydra.run.dir=again")
    pd.testing.assert_frame_equal(qkdjax.load("again").tables["links"], plan.tables["links"])
    assert "${x}" in str(yaml.safe_load(plan.files["design.yaml"])["network"]["build"])


def test_a_plan_that_builds_nothing_shows_what_qkd_would_buy(cli):  # noqa: F811
    write("fibre.csv", tutorial()[0])
    printed = cli(f"{tutorial()[1]} pqc.unavailability=1e-6 {QUICK} {SEARCH}")
    assert "Build nothing" in printed and "order of building" not in printed
    figures, words = laid_out(plan_page, qkdjax.load("outputs/plan"))
    assert list(figures) == ["map", "frontier"]
    assert "What QKD would buy" in words and "bill of materials" not in words
    assert "Site on PQC" in legend(figures["map"]) and "Site on QKD" not in legend(figures["map"])


def model_of(keys):
    return keys["keys"]["name"], keys["sla"]["scope"], keys["disturbances"]["name"], keys["traffic"]["peers"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ("", ("pairwise", "worst", "field", "linked")),
        ("traffic=session_keys", ("pairwise", "worst", "field", "linked")),
        ("disturbances=default traffic.peers=any", ("pairwise", "worst", "default", "any")),
        ("keys=pooled sla.scope=mean disturbances=none", ("pooled", "mean", "none", "linked")),
    ],
)
def test_the_preset_yields_to_the_command_line(cli, changes, expected):  # noqa: F811
    keys = yaml.safe_load(cli(f"--cfg job {changes} +experiment=plan"))
    assert model_of(keys) == expected
    assert bool(keys["disturbances"]["events"].get("device")) == (expected[2] == "field")


def test_a_stored_plan_keeps_its_own_model(cli):  # noqa: F811
    """The folder is that of the first release, which knew neither failing devices nor linked peers."""
    shutil.copytree(STORED_PLAN, "old")
    for line in ("--repeat old", "+experiment=plan design=old/design.yaml"):
        keys = yaml.safe_load(cli(f"{line} --cfg job"))
        assert model_of(keys) == ("pairwise", "worst", "default", "any")
        assert not keys["disturbances"]["events"].get("device")
    changed = yaml.safe_load(cli("+experiment=plan design=old/design.yaml disturbances=field --cfg job"))
    assert changed["disturbances"]["name"] == "field"
    figures, words = laid_out(plan_page, qkdjax.load("old"))
    assert "map" in figures and "The bill of materials" in words


def test_finished_bars_make_room_for_the_one_that_moves(tmp_path):
    monitor = RunMonitor(tmp_path)
    monitor.progress("still running", 0, 1)
    for number in range(30):
        monitor.progress(f"task {number}", 1, 1)
    shown = [task.description for task in monitor._bars.tasks if task.visible]
    assert (shown[0], shown[-1]) == ("still running", "task 29") and len(shown) < 10
