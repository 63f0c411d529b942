"""The section on flips: the changes of one parameter that would change the verdict.

The table `flips` holds those that a search confirmed. `facts["flips"]["predicted"]` holds those that
only a gradient points to.
"""

from typing import Any

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import phrases
from qkdjax.report import cells
from qkdjax.report.plots import flips
from qkdjax.report.section import PageSection, PageTable, Plot

_TITLE = "What would change the verdict"
_VERDICT = "The verdict is the cheapest architecture that is shown to meet every SLA."
_MOST_NAMED_PREDICTIONS = 4


def has_flips(result: Result) -> bool:
    """Tell whether the run confirmed or predicted any flip."""
    confirmed = result.tables.get("flips", ())
    predicted = result.facts.get("flips", {}).get("predicted")
    return len(confirmed) > 0 or bool(predicted)


def section(result: Result) -> PageSection:
    """Return the section, which draws and lists the confirmed flips and only names the others."""
    confirmed = result.tables["flips"]
    units = result.facts["flips"]["units"]
    unconfirmed = _unconfirmed(result.facts["flips"]["predicted"])
    if confirmed.empty:
        return PageSection(_TITLE, [_VERDICT, *unconfirmed])

    text = (
        f"{_VERDICT} Each bar moves one parameter until the verdict changes. If a bar is shorter than your "
        "doubt about that parameter, settle it before you decide."
    )
    caption = (
        "The nearest confirmed changes of verdict, and the nearest that lead to each other architecture."
    )
    if unconfirmed:
        caption += " Parameters that were not confirmed are missing, and some of them may be nearer."
    plot = Plot("flips", caption, flips.flips(confirmed, units))
    return PageSection(_TITLE, [text, *unconfirmed], [plot], [_listed(confirmed, units)])


def _listed(confirmed: pd.DataFrame, units: dict[str, str]) -> PageTable:
    changes = []
    for flip in confirmed.itertuples():
        before_and_after = wording.flip_values(flip.value, flip.flips_at, units[flip.parameter])
        changes.append(cells.number(" → ".join(before_and_after)))
    frame = confirmed[["parameter"]].assign(
        change=changes,
        new_verdict=[NAMES.get(name, "none meets every SLA") for name in confirmed["verdict_after"]],
    )
    return PageTable("Confirmed changes, nearest first", frame, "flips", folded=True)


def _unconfirmed(predicted: list[dict[str, Any]]) -> list[str]:
    """Return a paragraph that names the flips that only a gradient predicts, or none if there are none."""
    if not predicted:
        return []
    moves = []
    for flip in predicted[:_MOST_NAMED_PREDICTIONS]:
        direction = "lowering" if flip["flips_at"] < flip["value"] else "raising"
        moves.append(f"{direction} {phrases.keyed(flip['parameter'])}")
    return [
        f"The gradients point to {wording.counted(len(predicted), 'change')} of verdict that this run did "
        f"not confirm, most readily by {wording.listing(moves, 'or')}. A gradient can misplace such a "
        "change, so no value is given. Raise sensitivity.flips to find them."
    ]
