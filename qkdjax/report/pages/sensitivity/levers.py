"""The sections on elasticities: the levers that move the result, and the assumptions that it rests on."""

import pandas as pd

from qkdjax.core import wording
from qkdjax.core.result import Result
from qkdjax.core.wording import NAMES
from qkdjax.estimation import phrases
from qkdjax.estimation.levers import ROUNDING, kinked, ranked
from qkdjax.report import cells, settings
from qkdjax.report.plots.tornado import tornado
from qkdjax.report.section import PageSection, PageTable, Plot
from qkdjax.report.tables.levers import Lever, choices, described, figure_names, strongest

_HYBRID_FIRST = tuple(reversed(NAMES))
_MOST_LEVERS = 10  # on each figure, beside those that are always shown
_MOST_LEVER_ROWS = 28  # room for two figures, each with those levers and the four that are always shown
_ASSUMPTIONS_EACH = 4  # for each architecture and ranked figure
_MOST_ASSUMPTIONS = 14
_KINK_PLACES = 6  # decimals of an elasticity; the flat side of a kink keeps some rounding
_NEGLIGIBLE = 0.01  # an elasticity

_ELASTICITY = (
    "An elasticity is the percentage by which a figure changes when a parameter rises by 1%. It holds "
    "for small changes. Lower a parameter whose bar points right, or raise one whose bar points left."
)
_KINKS = (
    "Some parameters are at a kink, and are listed apart and not ranked. If two classes tie for the "
    "most downtime, say, then helping one gains nothing, while harming one counts in full."
)
_MEND_FIRST = "Mend the key network first, and run again: these levers are those of the network as it is."
_CAPTION = (
    "The parameters that move Hybrid's results most, with 95% intervals; an arrow marks one that runs "
    "off the scale. The panels show different figures, each on its own scale. "
    "Class weights are left out of LCoSec, because they define its unit. Attenuation, reserve, "
    "the key refresh rate that matters most and the device price are shown however little they matter."
)


def section(result: Result, failed: bool) -> PageSection:
    """Return the section on what to change. `failed` says that the key network fails its check."""
    levers = result.tables["levers"]
    figures = figure_names(result)
    text = [_ELASTICITY, *_opposite_signs(result)]
    tables = [_strongest_levers(levers, architecture, figures) for architecture in _HYBRID_FIRST]
    at_kinks = pd.concat(kinked(levers, architecture) for architecture in _HYBRID_FIRST)
    if len(at_kinks):
        text.append(_KINKS)
        tables.append(_kinks(at_kinks, figures))

    plot = Plot("tornado", _CAPTION, tornado(levers, settings.sla_scope(result.config)))
    if failed:
        return PageSection("What to change next", [_MEND_FIRST, *text], [plot], tables)
    return PageSection("What to change first", text, [plot], tables)


def _opposite_signs(result: Result) -> list[str]:
    """Return a paragraph on why an availability's gradient and elasticity differ in sign.

    Hybrid's top lever is the example, so there is no paragraph if nothing moves its availability.
    """
    availability, _ = figure_names(result)
    ranking = ranked(choices(result), "hybrid", availability)
    if ranking.empty or abs(ranking["elasticity"].iloc[0]) < ROUNDING:
        return []
    top = ranking.iloc[0]
    gradient = wording.number(top["gradient"], 2, keep_nines=False)
    elasticity = wording.number(top["elasticity"], 3, keep_nines=False)
    return [
        "In levers.csv and gradients.csv, a gradient is the slope of the availability A, but its elasticity "
        "is that of the downtime, 1 − A, which moves the other way and is usually far smaller. That is why "
        f"{phrases.keyed(top['parameter'])} has a gradient of {gradient} and an elasticity of {elasticity}."
    ]


def _strongest_levers(levers: pd.DataFrame, architecture: str, figures: dict[str, str]) -> PageTable:
    rows = []
    for metric, name in figures.items():
        for lever in strongest(levers, architecture, metric, most=_MOST_LEVERS, least=_NEGLIGIBLE):
            rows.append((lever.key, cells.number(lever.value), name, lever.elasticity, lever.low, lever.high))
    frame = pd.DataFrame(rows, columns=["parameter", "value", "moves", "elasticity", "ci_low", "ci_high"])
    title = f"The levers of {NAMES[architecture]}"
    return PageTable(title, frame, "levers", rows=_MOST_LEVER_ROWS, folded=True)


def _kinks(at_kinks: pd.DataFrame, figures: dict[str, str]) -> PageTable:
    frame = _keys_and_values(described(at_kinks)).assign(
        moves=_moved_figures(at_kinks, figures),
        below=at_kinks["elasticity_below"].round(_KINK_PLACES).to_numpy(),
        above=at_kinks["elasticity_above"].round(_KINK_PLACES).to_numpy(),
    )
    headers = {"below": "Elasticity if lowered", "above": "Elasticity if raised"}
    return PageTable("Levers at a kink", frame, "levers", headers=headers, folded=True)


def assumptions(result: Result) -> PageSection:
    """Return the section on the parameters that matter most among those that a planner cannot choose."""
    figures = figure_names(result)
    rows = _weightiest_assumptions(result.tables["levers"], figures)
    levers = described(rows)
    given = {change.key for change in settings.changed(result.config)}
    frame = _keys_and_values(levers).assign(
        moves_most=_moved_figures(rows, figures),
        elasticity=[cells.number(lever.written_elasticity()) for lever in levers],
        # A default's source says nothing about a value that the user gave.
        source=["set for this run" if row.parameter in given else row.source for row in rows.itertuples()],
    )
    text = (
        "A planner cannot choose these, and the intervals above take them as given. Check first those whose "
        "source is only an assumption."
    )
    table = PageTable("What the answer depends on most", frame, "levers", rows=_MOST_ASSUMPTIONS)
    return PageSection("Assumptions", text, tables=[table])


def _weightiest_assumptions(levers: pd.DataFrame, figures: dict[str, str]) -> pd.DataFrame:
    """Return the leading assumptions of every figure, each once, in the row of its largest elasticity."""
    is_assumed = ~levers["design"].astype(bool)
    assumed = levers[is_assumed & (levers["elasticity"].abs() >= _NEGLIGIBLE)]
    leaders = []
    for metric in figures:
        for architecture in NAMES:
            leaders.append(ranked(assumed, architecture, metric).head(_ASSUMPTIONS_EACH))
    rows = pd.concat(leaders).sort_values("elasticity", key=abs, ascending=False, kind="stable")
    return rows.drop_duplicates("parameter")


def _keys_and_values(levers: list[Lever]) -> pd.DataFrame:
    rows = [(lever.key, cells.number(lever.value)) for lever in levers]
    return pd.DataFrame(rows, columns=["parameter", "value"])


def _moved_figures(rows: pd.DataFrame, figures: dict[str, str]) -> list[str]:
    """Name the figure that each row of `levers.csv` is about, such as "Hybrid's LCoSec"."""
    return [f"{NAMES[row.architecture]}'s {figures[row.metric]}" for row in rows.itertuples()]
