"""What the terminal shows of a result."""

from __future__ import annotations

import contextlib
import os
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from qkdjax.cli.answers import answers
from qkdjax.cli.usage import CONTROLS
from qkdjax.core import digits
from qkdjax.core.errors import some
from qkdjax.core.result import Findings, Result
from qkdjax.core.wording import NAMES, counted, number, short_quantity
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.estimation import keycheck, phrases
from qkdjax.estimation.levers import ROUNDING, kinked, leading, ranked, ranked_figures
from qkdjax.model.traffic import sla_ratio
from qkdjax.report import folder

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_NOTES, _MOST_SITES, _LEVERS = 10, 20, 25, 5


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """`| head` must not end a run or a sweep."""
        with contextlib.suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(text: str = "", *, label: str = "", style: str = "", whole: bool = False) -> None:
    """Print a paragraph. Paths and commands are never broken, and `whole` keeps it on one line."""
    console, text = _Console(), label + CONTROLS.sub(" ", text)
    if not whole:
        width, indent = min(console.width, 110), "  " if label else ""
        text = textwrap.fill(
            text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )
    console.print(Text(text, style), soft_wrap=True)


def warn(text: str) -> None:
    say(text, label="Warning: ", style="yellow")


def summary(result: Result) -> None:
    notes = result.facts.get("notes", [])
    for note in notes[:_MOST_NOTES]:
        say(note, label="Note: ", style="dim")
    if len(notes) > _MOST_NOTES:
        say(f"{len(notes) - _MOST_NOTES:,} more notes are in {folder.RECORD}.", style="dim")
    # A failed check of the key network, and its remedy, come before anything that reads as advice.
    findings_first = keycheck.failed(result) and result.experiment not in ("sensitivity", "check")
    findings_first = findings_first or "plan_links" in result.tables
    if findings_first:
        _findings(result)
    _main_table(result)
    if not findings_first:
        _findings(result)
    if result.experiment == "sensitivity":
        _levers(result)
    if result.warnings:
        say()
    for warning in result.warnings:
        warn(warning)
    say()


def _findings(result: Result) -> None:
    say()
    answer = Findings.of(result).summary
    for index, finding in enumerate(answer):
        say(finding, label="- ", style="bold" if index < 2 and keycheck.failed(result) else "")
    if more := len(result.findings) - len(answer):
        say(f"The report and {folder.RECORD} have {counted(more, 'more finding')}.", style="dim")


def _main_table(result: Result) -> None:
    if result.experiment == "sensitivity":
        _comparison(result)
    elif result.experiment == "check":
        _check(result.tables)
    elif result.experiment == "paper":
        _claims(result.tables["claims"])
    elif "plan_links" in result.tables:
        _stages(result)
    else:
        for answer in answers(result):
            _table(*answer)


def files(directory: Path, saved: Sequence[str], drawn: Sequence[Path]) -> None:
    """`drawn` holds the page, then its figures."""
    say(f"Saved in {directory}", style="bold", whole=True)
    if saved := [*saved, *(figure.name for figure in drawn[1:])]:
        say(some(saved, 16), label="  ")
    if drawn:
        say(f"Open {drawn[0]}", style="bold", whole=True)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence], left: Sequence[int] = (0,)) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        justify: JustifyMethod = "left" if index in left else "right"
        # A key is there to be copied, so the other columns wrap first.
        table.add_column(
            Text(CONTROLS.sub(" ", name)), justify=justify, overflow="fold", no_wrap=name == "key"
        )
    for row in rows:
        table.add_row(*(Text(CONTROLS.sub(" ", cell)) for cell in row))
    say()
    say(title, style="bold")
    _Console().print(table)


def _comparison(result: Result) -> None:
    metrics, sla = result.tables["metrics"], result.tables["sla"]
    overall = metrics[metrics["class"] == "all"].set_index(["metric", "architecture"])

    def row(label: str, metric: str, part: str = "value") -> list[str]:
        return [label, *(figure(metric, name, part) for name in NAMES)]

    def figure(metric: str, architecture: str, part: str) -> str:
        if (metric, architecture) == ("fallback", "pqc"):
            return "no buffer"
        if (metric, architecture) == ("net_benefit", "pqc"):
            return "baseline"
        if (metric, architecture) not in overall.index:
            return "undefined"
        cell = overall.loc[metric, architecture]
        if part == "correction":
            return _signed(cell["correction"])
        shown = phrases.written(metric, cell["value"], cell["ci_low"], cell["ci_high"], unit=False)
        if part == "value":
            return shown.value
        return shown.interval.replace(" to ", "–") or (
            "exact" if cell["ci_low"] == cell["ci_high"] else "narrow"
        )

    every_site = result.config["sla"]["scope"] == "worst"
    rows = [
        row("Worst site's availability" if every_site else "Mean site availability", "min_availability"),
        row("  95% interval", "min_availability", "interval"),
    ]
    if metrics["correction"].any():
        rows.append(row("  multilevel correction", "min_availability", "correction"))
    for verdict in ("met", "undecided", "missed"):
        counts = [((sla["architecture"] == name) & (sla["verdict"] == verdict)).sum() for name in NAMES]
        rows.append([f"SLAs {verdict}", *map(str, counts)])
    rows += [
        *_worst_sites(sla),
        row("Time in fallback", "fallback"),
        row("Demand unserved", "unserved"),
        row("Annual cost (EAC), $", "eac"),
        row("LCoSec, $/SecVal", "lcosec"),
        row("  95% interval", "lcosec", "interval"),
        row("Net benefit, $", "net_benefit"),
    ]
    judged = "at the worst site" if every_site else "by the mean over sites"
    _table(f"The three architectures, with SLAs judged {judged}", ["", *NAMES.values()], rows)
    say("The availability is that of the weakest critical class.", style="dim")
    if keycheck.failed(result) and result.config["keys"]["name"] == "pooled":
        say("QKD-only's and Hybrid's figures take no account of the key network's faults.", style="yellow")


def _worst_sites(sla: pd.DataFrame) -> list[list[str]]:
    """For each architecture, the site and class with the most downtime against what the SLA allows."""
    excess = sla_ratio(1 - sla["worst_availability"], sla["target"])
    worst = sla.loc[excess.groupby(sla["architecture"]).idxmax()[list(NAMES)]]
    down = HOURS_A_YEAR * (1 - worst["worst_availability"])
    return [
        ["Worst site", *worst["worst_node"].where(down > 0, "none")],
        ["  its worst class", *worst["class"].where(down > 0, "")],
        ["  hours down a year", *(number(hours, 2, keep_nines=False) for hours in down)],
        ["  sites missing that SLA", *(f"{count:,}" for count in worst["nodes_missing"])],
    ]


def _signed(value: float) -> str:
    return f"{value:+.1e}" if value else "0"


def _elasticity(value: float, low: float, high: float) -> str:
    """With its interval, where that is too wide for the digits to show."""
    if abs(value) < ROUNDING:
        return "0"
    half, written = (high - low) / 2, digits.estimate(value, low, high).value
    return written if half < 0.1 * abs(value) else f"{written} ± {number(half, 2, keep_nines=False)}"


def _levers(result: Result) -> None:
    levers = result.tables["levers"]
    lead = "Only after the key network: levers" if keycheck.failed(result) else "Levers"
    for metric, name in ranked_figures(levers, result.config["sla"]["scope"]).items():
        choices = ranked(levers[levers["design"]], "hybrid", metric)
        rows = [
            [
                phrases.parameter(lever.parameter),
                lever.parameter,
                short_quantity(lever.value, lever.unit),
                _elasticity(lever.elasticity, lever.elasticity_low, lever.elasticity_high),
            ]
            for lever in leading(choices, _LEVERS, ROUNDING).itertuples()
        ]
        if rows:
            title = f"{lead} on Hybrid's {name}, each raised by 1%"
            _table(title, ["lever", "key", "now", "% change"], rows, left=(0, 1))
    at_kinks = list(kinked(levers, "hybrid")["parameter"].unique())
    if at_kinks:
        say(f"At a kink, where up and down differ, and so not ranked: {some(at_kinks)}.", style="dim")


def _claims(claims: pd.DataFrame) -> None:
    """As paragraphs, since a claim is too long for a cell."""
    headings = {"agrees": "that agree", "undecided": "left undecided", "differs": "that differ"}
    for verdict, heading in headings.items():
        if len(judged := claims[claims["verdict"] == verdict]):
            say()
            say(f"The paper's claims {heading} ({len(judged)})", style="bold")
        for claim, paper, ours in judged[["claim", "paper", "ours"]].to_numpy():
            say(f"{claim}. Paper: {paper}. Here: {ours}.", label="- ")


def _stages(result: Result) -> None:
    from qkdjax.report import stages  # pandas is slow to import

    if len(result.tables["stages"]):
        table = stages.order_of_building(result, 2).drop(columns=["Lifetime cost", "Of all value"])
        _table("The order of building, with totals so far", list(table), table.to_numpy().tolist(), left=(1,))
        say(stages.ESTIMATES, style="dim")


def _check(tables: dict[str, pd.DataFrame]) -> None:
    source, noun = ("pools", "link") if "pools" in tables else ("margins", "site")
    margins, links = tables[source], tables["links"]

    def enough(pool: pd.Series) -> str:
        if noun == "link" and pool["supply_bps"] <= 0:  # no route uses it, so it has no demand either
            return "no key"
        return "yes" if pool["meets_margin"] else "no"

    def title(text: str, table: pd.DataFrame, most: int, name: str) -> str:
        return f"{text} ({most} of {len(table):,}; all are in {name}.csv)" if len(table) > most else text

    rows = [
        [hop["from"], hop["to"], f"{hop.length_km:,.1f}", f"{hop.loss_db:.1f}", f"{hop.rate_bps:,.0f}"]
        for _, hop in links.sort_values("loss_db", ascending=False, kind="stable").head(_MOST_ROWS).iterrows()
    ]
    header = ["from", "to", "km", "loss, dB", "key, bit/s"]
    _table(title("Links, highest loss first", links, _MOST_ROWS, "links"), header, rows, left=(0, 1))
    rates = ["supply_bps", "demand_bps", "margin_bps"]
    rows = [
        [site["node"], *(f"{site[rate]:,.0f}" for rate in rates), enough(site)]
        for _, site in margins.head(_MOST_SITES).iterrows()
    ]
    header = [noun, "supply, bit/s", "demand, bit/s", "margin, bit/s", "enough"]
    _table(
        title(f"{noun.capitalize()}s, lowest key margin first", margins, _MOST_SITES, source), header, rows
    )
