"""The levers of a result of `sensitivity`, as rows to show. `estimation.levers` ranks them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from qkdjax.core import digits, wording
from qkdjax.core.result import Result
from qkdjax.estimation.levers import leading, ranked, ranked_figures
from qkdjax.report import settings

if TYPE_CHECKING:
    import pandas as pd


class Lever(NamedTuple):
    """A parameter, and its elasticity on one figure with the ends of the 95% interval."""

    key: str
    value: str  # with its unit
    elasticity: float
    low: float
    high: float

    def written_elasticity(self) -> str:
        """Write the elasticity to the digits that its interval supports."""
        return digits.estimate(self.elasticity, self.low, self.high).value


def figure_names(result: Result) -> dict[str, str]:
    """Return the two metrics that the levers are ranked on, the availability first, with their names."""
    return ranked_figures(result.tables["levers"], settings.sla_scope(result.config))


def choices(result: Result) -> pd.DataFrame:
    """Return the rows of `levers.csv` whose parameter a planner can choose."""
    levers = result.tables["levers"]
    return levers[levers["design"].astype(bool)]


def strongest(rows: pd.DataFrame, architecture: str, metric: str, *, most: int, least: float) -> list[Lever]:
    """Return the `most` levers on one figure whose elasticity reaches `least`, and those always shown."""
    return described(leading(ranked(rows, architecture, metric), most, least))


def described(rows: pd.DataFrame) -> list[Lever]:
    """Return a `Lever` for each of these rows of `levers.csv`."""
    levers = []
    for row in rows.itertuples():
        value = wording.short_quantity(row.value, row.unit)
        levers.append(Lever(row.parameter, value, row.elasticity, row.elasticity_low, row.elasticity_high))
    return levers
