"""Print to the terminal: plain messages, the summary of a result, and the files that were saved.

`report/tables/` specifies the tables of `sensitivity`, `check` and a plan, which the page shows too, and
`answers` those of the other experiments. This module lays them out.
"""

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
from qkdjax.core.errors import some
from qkdjax.core.result import Findings, Result
from qkdjax.core.wording import NAMES, counted, number
from qkdjax.estimation import keycheck, phrases
from qkdjax.estimation.levers import ROUNDING, kinked
from qkdjax.report import folder, keykinds, settings
from qkdjax.report.tables import alternatives, comparison, levers, margins, stages

if TYPE_CHECKING:
    import pandas as pd

_WIDEST_PARAGRAPH = 110  # characters
_MOST_NOTES = 20
_MOST_FILES = 16
_MOST_LINKS = 10
_MOST_POOLS = 25
_MOST_LEVERS = 5  # on each figure, beside those that are always shown
_MOST_NEW_LINKS = 2  # named in each stage of a plan
_KEY_NETWORK_FINDINGS = 2  # a failed check qualifies the first finding, and the second gives the remedy
_NARROW = 0.1  # an interval whose half-width is a smaller share of its elasticity is left out


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Discard all further output, since `| head` must not end a run or a sweep."""
        with contextlib.suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(text: str = "", *, label: str = "", style: str = "", whole: bool = False) -> None:
    """Print a paragraph after its `label`, in one of Rich's styles.

    Lines break only at spaces, so that paths and keys can be copied. `whole` keeps all on one line.
    """
    console = _Console()
    text = label + _printable(text)
    if not whole:
        text = textwrap.fill(
            text,
            min(console.width, _WIDEST_PARAGRAPH),
            subsequent_indent="  " if label else "",
            break_long_words=False,
            break_on_hyphens=False,
        )
    console.print(Text(text, style), soft_wrap=True)


def warn(text: str) -> None:
    say(text, label="Warning: ", style="yellow")


class Printer:
    """Prints the summary of one run. Its opening may come early, and is then not repeated."""

    def __init__(self) -> None:
        self._has_opened = False

    def preview(self, early: Result) -> None:
        """Print the notes on the input and the main table, of a result that has no findings yet."""
        _notes(early.facts.get("notes", []))
        _main_table(early)
        self._has_opened = True

    def summary(self, result: Result) -> None:
        """Print all of the summary that `preview` has not."""
        if not self._has_opened:
            summary(result)
            return
        _findings(result)
        _closing(result)


def summary(result: Result) -> None:
    """Print a result's notes on the input, its main table and findings, and its warnings."""
    _notes(result.facts.get("notes", []))
    if _findings_come_first(result):
        _findings(result)
        _main_table(result)
    else:
        _main_table(result)
        _findings(result)
    _closing(result)


def _closing(result: Result) -> None:
    """Print the main job's levers, and any warnings."""
    if result.experiment == "sensitivity":
        _levers(result)
    if result.warnings:
        say()
    for warning in result.warnings:
        warn(warning)
    say()


def files(directory: Path, saved: Sequence[str], drawn: Sequence[Path]) -> None:
    """Print what a run wrote. `drawn` is empty, or holds the page and then its figures."""
    say(f"Saved in {directory}", style="bold", whole=True)
    names = list(saved) + [figure.name for figure in drawn[1:]]
    if names:
        say(some(names, _MOST_FILES), label="  ")
    if drawn:
        say(f"Open {drawn[0]}", style="bold", whole=True)


def _printable(text: str) -> str:
    """Blank out control characters, by which a name in a user's file could steer the terminal."""
    return CONTROLS.sub(" ", text)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence], left: Sequence[int] = (0,)) -> None:
    """Print a table of finished text. `left` numbers the columns that are aligned to the left."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        justify: JustifyMethod = "left" if index in left else "right"
        # A key is there to be copied, so the other columns wrap first.
        table.add_column(Text(_printable(name)), justify=justify, overflow="fold", no_wrap=name == "key")
    for row in rows:
        cells = [Text(_printable(cell)) for cell in row]
        table.add_row(*cells)
    say()
    say(title, style="bold")
    _Console().print(table)


def _notes(notes: Sequence[str]) -> None:
    for note in notes[:_MOST_NOTES]:
        say(note, label="Note: ", style="dim")
    if len(notes) > _MOST_NOTES:
        say(f"{len(notes) - _MOST_NOTES:,} more notes are in {folder.RECORD}.", style="dim")


def _is_plan(result: Result) -> bool:
    return "plan_links" in result.tables


def _findings_come_first(result: Result) -> bool:
    """Tell whether the findings must be read before the main table."""
    if _is_plan(result):
        return True
    # A failed check of the key network, and its remedy, come before anything that reads as advice.
    # The main tables of these two experiments only describe.
    return keycheck.failed(result) and result.experiment not in ("sensitivity", "check")


def _findings(result: Result) -> None:
    """Print the summary of the findings, and say how many more there are."""
    say()
    shown = Findings.of(result).summary
    for index, finding in enumerate(shown):
        is_urgent = keycheck.failed(result) and index < _KEY_NETWORK_FINDINGS
        say(finding, label="- ", style="bold" if is_urgent else "")
    more = len(result.findings) - len(shown)
    if more:
        say(f"The report and {folder.RECORD} have {counted(more, 'more finding')}.", style="dim")


def _main_table(result: Result) -> None:
    if result.experiment == "sensitivity":
        _comparison(result)
    elif result.experiment == "check":
        _link_losses(result.tables["links"])
        _key_margins(result)
    elif result.experiment == "paper":
        _claims(result.tables["claims"])
    elif _is_plan(result):
        _stages(result)
    else:
        for answer in answers(result):
            _table(answer.title, answer.header, answer.rows, answer.left)


def _comparison(result: Result) -> None:
    """Print the architectures side by side: availability, SLAs, the worst site, and then the rest."""
    if settings.judges_worst_site(result.config):
        label = "Worst site's availability"
        judged = "at the worst site"
    else:
        label = "Mean site availability"
        judged = "by the mean over sites"

    availability = comparison.Row(comparison.AVAILABILITY, label, terminal_interval=True)
    lines = _metric_lines(result, availability)
    if result.tables["metrics"]["correction"].any():
        corrections = [_correction(entry) for entry in comparison.entries(result, availability)]
        lines.append(["  multilevel correction", *corrections])
    counts = comparison.verdict_counts(result)
    for verdict in comparison.VERDICTS:
        lines.append([f"SLAs {verdict}"] + [str(count[verdict]) for count in counts])
    lines += _worst_site_lines(result.tables["sla"])
    for row in comparison.ROWS:
        if row.terminal_label:
            lines += _metric_lines(result, row)

    _table(f"The three architectures, with SLAs judged {judged}", ["", *NAMES.values()], lines)
    say("The availability is that of the weakest critical class.", style="dim")
    if comparison.ignores_faults(result):
        say("QKD-only's and Hybrid's figures take no account of the key network's faults.", style="yellow")


def _metric_lines(result: Result, row: comparison.Row) -> list[list[str]]:
    """Return a line with a metric's figures and, if the row asks for it, one with their intervals."""
    entries = comparison.entries(result, row)
    lines = [[row.terminal_label] + [entry.value for entry in entries]]
    if row.terminal_interval:
        lines.append(["  95% interval"] + [_interval(entry) for entry in entries])
    return lines


def _interval(entry: comparison.Entry) -> str:
    if not entry.is_figure:
        return entry.value
    if entry.interval:
        return entry.interval.replace(" to ", "–")
    return "exact" if entry.is_exact else "narrow"


def _correction(entry: comparison.Entry) -> str:
    if not entry.is_figure:
        return entry.value
    return f"{entry.correction:+.1e}" if entry.correction else "0"


def _worst_site_lines(sla: pd.DataFrame) -> list[list[str]]:
    """Describe each architecture's site and class with the most downtime against what the SLA allows."""
    worst = comparison.worst_first(sla, "worst_availability").drop_duplicates("architecture")
    worst = worst.set_index("architecture").loc[list(NAMES)]
    is_ever_down = worst["worst_availability"] < 1
    return [
        ["Worst site", *worst["worst_node"].where(is_ever_down, "none")],
        ["  its worst class", *worst["class"].where(is_ever_down, "")],
        ["  hours down a year", *worst["worst_availability"].map(comparison.hours_down)],
        ["  sites missing that SLA"] + [f"{count:,}" for count in worst["nodes_missing"]],
    ]


def _levers(result: Result) -> None:
    """Print the levers that a planner can choose, on each of Hybrid's two ranked figures."""
    lead = "Only after the key network: levers" if keycheck.failed(result) else "Levers"
    choices = levers.choices(result)
    for metric, name in levers.figure_names(result).items():
        rows = []
        for lever in levers.strongest(choices, "hybrid", metric, most=_MOST_LEVERS, least=ROUNDING):
            rows.append([phrases.parameter(lever.key), lever.key, lever.value, _elasticity(lever)])
        if rows:
            title = f"{lead} on Hybrid's {name}, each raised by 1%"
            _table(title, ["lever", "key", "now", "% change"], rows, left=(0, 1))
    at_kinks = list(kinked(result.tables["levers"], "hybrid")["parameter"].unique())
    if at_kinks:
        say(f"At a kink, where up and down differ, and so not ranked: {some(at_kinks)}.", style="dim")


def _elasticity(lever: levers.Lever) -> str:
    """Write an elasticity, with its interval where that is too wide for the digits to show."""
    if abs(lever.elasticity) < ROUNDING:
        return "0"
    half_width = (lever.high - lever.low) / 2
    if half_width < _NARROW * abs(lever.elasticity):
        return lever.written_elasticity()
    return f"{lever.written_elasticity()} ± {number(half_width, 2, keep_nines=False)}"


def _claims(claims: pd.DataFrame) -> None:
    """Print the paper's claims by their verdict, as paragraphs, since a claim is too long for a cell."""
    headings = {"agrees": "that agree", "undecided": "left undecided", "differs": "that differ"}
    for verdict, heading in headings.items():
        judged = claims[claims["verdict"] == verdict]
        if judged.empty:
            continue
        say()
        say(f"The paper's claims {heading} ({len(judged)})", style="bold")
        for row in judged.itertuples():
            say(f"{row.claim}. Paper: {row.paper}. Here: {row.ours}.", label="- ")


def _stages(result: Result) -> None:
    """Print a plan beside the cheaper cures, and its order of building, unless it builds nothing."""
    if result.tables["stages"].empty:
        return
    if "alternatives" in result.tables:
        side_by_side = alternatives.side_by_side(result)[alternatives.IN_TERMINAL]
        _table("The plan beside cheaper cures", list(side_by_side), side_by_side.to_numpy().tolist())
    columns = [column for column in stages.order_of_building(result, _MOST_NEW_LINKS) if not column.page_only]
    header = [column.heading for column in columns]
    texts = [column.texts for column in columns]
    _table("The order of building, with totals so far", header, zip(*texts, strict=True), left=(1,))
    say(stages.ESTIMATES, style="dim")


def _link_losses(links: pd.DataFrame) -> None:
    lossiest = links.sort_values("loss_db", ascending=False, kind="stable").head(_MOST_LINKS)
    rows = []
    for _, hop in lossiest.iterrows():
        figures = [f"{hop.length_km:,.1f}", f"{hop.loss_db:.1f}", f"{hop.rate_bps:,.0f}"]
        rows.append([hop["from"], hop["to"], *figures])
    title = "Links, highest loss first" + _rest_is_in("links", len(rows), len(links))
    _table(title, ["from", "to", "km", "loss, dB", "key, bit/s"], rows, left=(0, 1))


def _key_margins(result: Result) -> None:
    keys = keykinds.of(result)
    pools = margins.pools(result)
    rows = []
    for _, pool in pools.head(_MOST_POOLS).iterrows():
        rates = [f"{pool[f'{rate}_bps']:,.0f}" for rate in margins.RATES]
        rows.append([pool["node"], *rates, _has_enough(pool)])
    title = f"{keys.noun.capitalize()}s, lowest key margin first"
    title += _rest_is_in(keys.pool_table, len(rows), len(pools))
    rate_headings = [f"{rate}, bit/s" for rate in margins.RATES]
    _table(title, [keys.noun, *rate_headings, "enough"], rows)


def _has_enough(pool: pd.Series) -> str:
    if pool["is_keyless_link"]:
        return "no key"
    return "yes" if pool["meets_margin"] else "no"


def _rest_is_in(table_name: str, shown: int, total: int) -> str:
    """Return the end of a title, which says where to find the rows that are not shown, if there are any."""
    if shown == total:
        return ""
    return f" ({shown} of {total:,}; all are in {table_name}.csv)"
