"""What every experiment returns, and how it reports progress and keeps finished work.

An experiment takes a `Monitor` and returns a `Result`. It needs to know nothing else of the command line
or the report, which show, save and draw the result.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from qkdjax.core.view import View, Viewed

if TYPE_CHECKING:
    import pandas as pd

LONG_S = 120.0  # a run of fewer seconds needs no forecast of its time
_SHOWN = 4  # a result's view shows this many findings, and as many warnings


@dataclass(repr=False)
class Result(Viewed):
    """The outcome of an experiment: all that its report needs, so it can be redrawn without simulating.

    `tables` are saved as `<name>.csv`; the first is the main one. `findings` are the answer in plain
    sentences. `facts` hold further JSON values, `files` further text files by name, and `config` the
    study's resolved keys.
    """

    experiment: str
    tables: "dict[str, pd.DataFrame]"
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)

    def _view(self) -> View:
        """Show the first findings and warnings, and the size of each table."""
        sentences = self.findings[:_SHOWN]
        sentences += [f"Warning: {warning}" for warning in self.warnings[:_SHOWN]]
        rows = [("table", "rows")]
        rows += [(name, f"{len(table):,}") for name, table in self.tables.items()]
        more = f"In full: .findings ({len(self.findings)}), .warnings ({len(self.warnings)}) and .tables."
        return View(f"Result of {self.experiment}", rows, sentences, more)


class Findings(NamedTuple):
    """A result's findings in their three parts, which `Result.findings` lists one after the other."""

    summary: list[str]  # the answer, in a few plain sentences
    further: list[str]  # the details behind the answer
    method: list[str]  # seeds, solvers and the limits of the search

    @classmethod
    def of(cls, result: Result) -> Self:
        """Split a result's findings by the counts that `put_in` left. Without counts, all are summary."""
        counts = result.facts.get("findings", {})
        method_start = max(len(result.findings) - counts.get("method", 0), 0)
        further_start = max(method_start - counts.get("further", 0), 0)
        return cls(
            summary=result.findings[:further_start],
            further=result.findings[further_start:method_start],
            method=result.findings[method_start:],
        )

    def put_in(self, result: Result) -> Result:
        """Return a copy of `result` with these findings, and with the sizes of their parts in its facts.

        Only the last two parts are counted, so that a caveat put in front later joins the summary.
        """
        counts = {"further": len(self.further), "method": len(self.method)}
        sentences = [*self.summary, *self.further, *self.method]
        return replace(result, findings=sentences, facts=result.facts | {"findings": counts})


class Monitor:
    """The observer of a long computation.

    This base class does nothing. The command line's subclass draws progress bars and saves checkpoints.
    """

    def expect(self, seconds: float) -> None:
        """Announce work that is about to start and, judged by its size, takes roughly this long."""

    def progress(self, task: str, done: float, total: float) -> None:
        """Report that `done` of the `total` units of `task` are finished."""

    def preview(self, result: Result) -> None:
        """Offer the part of a result that is known early: its notes, and the tables of its main answer."""

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Return the numeric arrays that `compute` gives. A subclass may keep them for a resumed run.

        `name` is a file-name-safe label that identifies this work within one resolved config.
        """
        return compute()
