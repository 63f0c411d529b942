"""What the terminal shows of a result."""

import contextlib
import math
import os
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from qkdjax.core.errors import some
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES, availability, money, quantity
from qkdjax.report import folder

_MOST_ROWS, _MOST_NOTES, _LEVERS = 10, 20, 5
_MOST_SITES = 25


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """`| head` must not end a run or a sweep."""
        with contextlib.suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(text: str = "", *, label: str = "", style: str = "", whole: bool = False) -> None:
    """Print a paragraph. Paths and commands are never broken, and `whole` keeps it on one line."""
    console, text = _Console(), label + _printable(text)
    if not whole:
        breaks = {"break_long_words": False, "break_on_hyphens": False}
        text = textwrap.fill(text, min(console.width, 110), subsequent_indent="  " * bool(label), **breaks)  # type: ignore[arg-type]
    console.print(Text(text, style), soft_wrap=True)


def result(found: Result) -> None:
    notes = found.facts.get("notes", [])
    for note in notes[:_MOST_NOTES]:
        say(note, label="Note: ", style="dim")
    if len(notes) > _MOST_NOTES:
        say(f"{len(notes) - _MOST_NOTES:,} more notes are in {folder.RECORD}.", style="dim")
    if found.experiment == "sensitivity":
        _comparison(found.tables["metrics"], found.tables["sla"])
        _levers(found.tables["levers"])
    elif found.experiment == "check":
        _check(found.tables["margins"], found.tables["links"])
    elif found.experiment == "sweep":
        _head("jobs", found.tables["jobs"].drop(columns=["reason", "folder"]))
    elif found.experiment == "paper":
        _head("claims", found.tables["claims"][["claim", "verdict", "paper", "ours"]])
    elif found.tables:
        _head(*next(iter(found.tables.items())))
    say()
    for finding in found.findings:
        say(finding, label="- ")
    for warning in found.warnings:
        say(warning, label="Warning: ", style="yellow")
    say()


def files(directory: Path, names: Sequence[str], drawn: Sequence[Path]) -> None:
    say(f"Saved in {directory}", style="bold", whole=True)
    figures = [path.name for path in drawn if path.suffix != ".html"]
    if names or figures:
        say(some([*names, *figures], 16), label="  ")
    for path in drawn:
        if path.suffix == ".html":
            say(f"Open {path}", style="bold", whole=True)


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(
            Text(_printable(name)), justify="left" if index in left else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    say()
    say(title, style="bold")
    _Console().print(table)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else availability(value) if 0.999 < value < 1 else f"{value:.4g}"
    return "" if value is None else str(value)


def _comparison(metrics: pd.DataFrame, sla: pd.DataFrame) -> None:
    overall = metrics[metrics["class"] == "all"].set_index(["metric", "architecture"])

    def row(label: str, metric: str, column: str, form: Any) -> list[str]:
        cells = [overall.loc[metric, name] if (metric, name) in overall.index else None for name in NAMES]
        return [label, *("undefined" if cell is None else figure(cell, column, form) for cell in cells)]

    def figure(cell: Any, column: str, form: Any) -> str:
        if column != "interval":
            return form(float(cell[column]))
        low, high = cell["ci_low"], cell["ci_high"]
        return (
            "exact" if low == high else f"{form(low)}–{form(high)}" if high - low < math.inf else "unbounded"
        )

    rows = [
        row("Lowest availability", "min_availability", "value", availability),
        row("  95% interval", "min_availability", "interval", availability),
    ]
    if metrics["correction"].any():
        rows.append(row("  multilevel correction", "min_availability", "correction", _signed))
    for verdict in ("met", "undecided", "missed"):
        counts = [((sla["architecture"] == name) & (sla["verdict"] == verdict)).sum() for name in NAMES]
        rows.append([f"SLAs {verdict}", *map(str, counts)])
    rows += [
        row("Time in fallback", "fallback", "value", "{:.2g}".format),
        row("Demand unserved", "unserved", "value", "{:.2g}".format),
        row("Annual cost (EAC)", "eac", "value", money),
        row("LCoSec, $/SecVal", "lcosec", "value", "{:.4g}".format),
        row("  95% interval", "lcosec", "interval", "{:.4g}".format),
    ]
    _table("The three architectures", ["", *NAMES.values()], rows)


def _signed(value: float) -> str:
    return f"{value:+.1e}" if value else "0"


def _levers(levers: pd.DataFrame) -> None:
    for metric, name in (("min_availability", "worst unavailability"), ("lcosec", "LCoSec")):
        own = levers[(levers["architecture"] == "hybrid") & (levers["metric"] == metric) & levers["design"]]
        rows = [
            [
                lever.parameter,
                quantity(lever.value, lever.unit),
                f"{lever.elasticity:+.3g}",
                f"±{(lever.elasticity_high - lever.elasticity_low) / 2:.2g}",
            ]
            for lever in own.head(_LEVERS).itertuples()
        ]
        if rows:
            title = f"Levers on Hybrid's {name} (% change for a 1% rise)"
            _table(title, ["parameter", "now", "elasticity", "95%"], rows)


def _check(margins: pd.DataFrame, links: pd.DataFrame) -> None:
    def title(text: str, table: pd.DataFrame, most: int, name: str) -> str:
        return text + f" ({most} of {len(table):,}; all are in {name}.csv)" * (len(table) > most)

    worst = links.sort_values("loss_db", ascending=False, kind="stable").head(_MOST_ROWS)
    _table(
        title("Links, highest loss first", links, _MOST_ROWS, "links"),
        ["from", "to", "km", "loss, dB", "key, bit/s"],
        (
            [source, target, f"{km:,.1f}", f"{loss:.1f}", f"{rate:,.0f}"]
            for source, target, km, loss, rate in worst.iloc[:, :5].itertuples(index=False)
        ),
        left=(0, 1),
    )
    rates = ["supply_bps", "demand_bps", "margin_bps"]
    _table(
        title("Sites, lowest key margin first", margins, _MOST_SITES, "margins"),
        ["site", "supply, bit/s", "demand, bit/s", "margin, bit/s", "enough"],
        (
            [site["node"], *(f"{site[rate]:,.0f}" for rate in rates), "yes" if site["meets_margin"] else "no"]
            for _, site in margins.head(_MOST_SITES).iterrows()
        ),
    )


def _head(name: str, table: pd.DataFrame) -> None:
    """The first rows, and as many columns as fit."""
    head, room = table.head(_MOST_ROWS), _Console().width
    columns: list[list[str]] = []
    for label, values in head.items():
        cells = [str(label), *(text if len(text) <= 60 else f"{text[:59]}…" for text in map(_cell, values))]
        if (room := room - min(max(map(len, cells)), 30) - 2) < -2 and columns:
            break
        columns.append(cells)
    if not columns:
        return
    cut = [f"{len(head)} of {len(table):,} rows"] * (len(head) < len(table))
    cut += [f"{len(columns)} of {len(table.columns)} columns"] * (len(columns) < len(table.columns))
    header, *rows = zip(*columns, strict=True)
    texts = [index for index, dtype in enumerate(table.dtypes) if dtype.kind not in "iuf"]
    _table(f"{name}.csv" + f" ({', '.join(cut)})" * bool(cut), header, rows, texts)
