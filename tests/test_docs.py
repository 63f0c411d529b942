"""The manual's commands and examples run, its reference is current, and its links lead somewhere."""

import contextlib
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from cases import critical
from commandline import cli, write  # noqa: F401
from scipy import stats

import qkdjax
from qkdjax.cli import commands
from qkdjax.estimation.tables import sla_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_tutorial_leads_to_its_tipping_point(cli):  # noqa: F811
    commands = [
        block.strip().removeprefix("python -m qkdjax ") for block in _blocks("docs/tutorial.md", "sh")
    ][:-2]  # the plan's are in test_plan_report.py
    assert len(commands) == 5
    # The first run is drawn; the pages of the others have their own tests.
    printed = [
        cli(f"{command} solver=event run.seeds=4" + " --no-draw" * bool(i))
        for i, command in enumerate(commands)
    ]
    assert Path("outputs/default/report.html").is_file()
    assert "cannot keep up" in printed[1]
    assert "key network fails its check" in qkdjax.load("outputs/default").findings[0]
    search = qkdjax.load("outputs/alpha")
    root = search.tables["tipping"].iloc[0]
    assert (root["status"], root["metric"]) == ("found", "sla_ratio")
    # Four seeds place it roughly: within the reach of their own interval, widened to a rare false alarm.
    reach = max(root["ci_high"] - root["value"], root["value"] - root["ci_low"])
    assert abs(root["value"] - 0.223) < reach * critical(1, 4) / stats.t.isf(0.025, 3)
    assert root["value"] < 0.27
    assert "The first SLAs to fail are those of GOOSE and SV (0.9999)." in search.findings
    assert "risk.threat" in printed[4]
    assert "found" in printed[4]


def _commands(page):
    """The arguments of each command in a block or in backticks, without a trailing comment."""
    text = page.read_text(encoding="utf-8").replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in re.findall(r"python -m qkdjax\b([^`\n]*)", text)]


class Accepted(BaseException):
    """Stops a command that has passed its checks. The command line would report an Exception."""


@pytest.mark.parametrize("page", [page for page in PAGES if _commands(page)], ids=lambda page: page.name)
def test_the_command_line_accepts_every_command(page, cli, monkeypatch):  # noqa: F811
    def check_job(job, *_, **__):
        qkdjax.Study(job.resolved().config)
        raise Accepted

    def check_sweep(plan, *_, **__):
        assert [job["reason"] for job in plan.jobs if "reason" in job] == []
        raise Accepted

    monkeypatch.setattr(commands.runner, "run", check_job)
    monkeypatch.setattr(commands.sweep, "run", check_sweep)
    for name in ("links.csv", "fibre.csv"):
        write(name, "from,to,length_km\nOlten,Aarau,14\n")
    needs_a_run = {"--resume", "--repeat", "--redraw", "design=outputs/plan/design.yaml"}
    for block in _blocks(page, "yaml"):
        if named := re.match(r"# (\S+\.yaml)\n", block):
            write(named[1], block)
    for arguments in _commands(page):
        if not needs_a_run & set(arguments):
            with contextlib.suppress(Accepted):
                cli(shlex.join(arguments))


def test_the_readme_example_runs(cli):  # noqa: F811
    (example,) = _blocks("README.md", "python")
    assert len([line for line in example.splitlines() if line]) <= 10
    names = {}
    exec(example.replace('"network": "metro"', '"network.file": "net.csv", "run.days": 2'), names)
    expected = (
        qkdjax.estimate(names["study"], gradients=["fiber.alpha"]).gradient("fiber.alpha", "lcosec").value
    )
    np.testing.assert_allclose(names["slopes"].fiber.alpha, expected, rtol=1e-3)


def test_the_readmes_table_is_what_the_defaults_give():
    """By the event solver, whose figures differ from the default's by less than their last digit."""
    study, text = qkdjax.Study({"solver": "event"}), (ROOT / "README.md").read_text(encoding="utf-8")
    found = qkdjax.estimate(study)

    def row(start):
        return re.search(rf"^\| {start}.*? \| (.*) \|$", text, re.MULTILINE)[1].split(" | ")

    for start, metric in (("Lowest", "min_availability"), ("LCoSec", "lcosec")):
        for cell, architecture in zip(row(start), ("pqc", "qkd", "hybrid"), strict=True):
            assert round(float(found.get(metric, architecture).value), len(cell) - 2) == float(cell)
    met = sla_table(study, found).query("verdict == 'met'").groupby("architecture", sort=False).size()
    assert row("SLAs met, of 9") == list(map(str, met))


def test_the_api_page_runs_and_names_every_export():
    names = {}
    exec(_blocks("docs/api.md", "python")[0], names)
    assert names["found"].seeds == 64
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in qkdjax.__all__:
        assert getattr(qkdjax, name).__name__ == name
        assert f"`{name}" in page


def test_the_worked_seed_is_what_the_code_gives():
    names = {}
    exec(_blocks("docs/architecture.md", "python")[0], names)
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    segments, table, (fallback, unserved) = names["segments"], names["table"], names["shares"][0]
    for end, change in zip(segments.end[:3], segments.change[:3], strict=True):
        assert f"| {end:,} | {change} |" in page
    assert f"| {table[0, 0]:,.0f} | {table[1, 0]:,.0f} |" in page
    assert f"| Fallback share | {fallback[0]:.4f} | {fallback[1]:.4f} |" in page
    assert f"| Unserved share | {unserved[0]:.4f} | {unserved[1]:.4f} |" in page


def test_the_parameter_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))
    assert (ROOT / "docs/parameters.md").read_text(encoding="utf-8") == script["page"]()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_equation_leads_to_a_function_that_cites_it():
    page = (ROOT / "docs/model.md").read_text(encoding="utf-8")
    cited = set()
    for numbers, name in re.findall(r"^\| ([\d, ]+) \| .* \| `([\w.]+)` \|$", page, re.MULTILINE):
        function = pkgutil.resolve_name(f"qkdjax.{name}")
        for number in numbers.split(", "):
            assert f"({number})" in function.__doc__, name
            cited.add(int(number))
    assert cited == set(range(1, 45))
