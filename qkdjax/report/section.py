"""The parts that a module of `pages/` builds its page from: sections, with their plots and tables.

All text in them is plain, since the template escapes it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """A figure, saved as `figures/<name>.png` and `.pdf`. The name is a plain word, unique in the page."""

    name: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class PageTable:
    """A table to read, cut to `rows` rows. `source` names the result's table that has all of it.

    Pass raw values. Numbers get sensible digits, availabilities keep their nines, architectures get their
    names, verdicts a mark, and missing values a dash. A `ci_low`, `ci_high` pair becomes one column,
    and sets the digits of the column before it, which holds `metric` if that is given.
    `headers` replace the headings made from column names. A `folded` table opens on a click.
    """

    title: str
    frame: pd.DataFrame
    source: str | None = None
    rows: int = 20
    headers: Mapping[str, str] = field(default_factory=dict)
    folded: bool = False
    metric: str | None = None

    def if_any(self) -> list[Self]:
        """Return a list with this table, or an empty list if the table has no rows."""
        return [self] if len(self.frame) else []


@dataclass(frozen=True)
class PageSection:
    """A part of the page: a heading, then text, figures and tables.

    `text` is one paragraph or several. Empty paragraphs are left out.
    """

    title: str
    text: str | Sequence[str] = ""
    figures: Sequence[Plot] = ()
    tables: Sequence[PageTable] = ()
