"""What every experiment returns, and how it reports progress and keeps finished work."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

from qkdjax.core.view import View, Viewed

LONG_S = 120.0  # a shorter run needs no forecast of its time


_SHOWN = 4  # findings in a result's view, and as many warnings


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
        sentences = self.findings[:_SHOWN] + [f"Warning: {warning}" for warning in self.warnings[:_SHOWN]]
        rows = [("table", "rows"), *((name, f"{len(table):,}") for name, table in self.tables.items())]
        more = f"In full: .findings ({len(self.findings)}), .warnings ({len(self.warnings)}) and .tables."
        return View(f"Result of {self.experiment}", rows, sentences, more)


class Findings(NamedTuple):
    """A result's findings in their three parts, which `Result.findings` lists one after the other."""

    summary: list[str]  # the answer, in a few plain sentences
    further: list[str]
    method: list[str]  # seeds, solvers and the limits of the search

    @classmethod
    def of(cls, result: Result) -> Self:
        counts = result.facts.get("findings", {})
        method = max(len(result.findings) - counts.get("method", 0), 0)
        further = max(method - counts.get("further", 0), 0)
        return cls(result.findings[:further], result.findings[further:method], result.findings[method:])

    def put_in(self, result: Result) -> Result:
        """The later parts are counted, so that a caveat may still join the summary."""
        counts = {"further": len(self.further), "method": len(self.method)}
        sentences = [*self.summary, *self.further, *self.method]
        return replace(result, findings=sentences, facts=result.facts | {"findings": counts})


class Monitor:
    """Watches a long computation. This one does nothing; the command line draws bars and saves pieces."""

    def expect(self, seconds: float) -> None:
        """Work is about to start that, by its size, takes roughly this long."""

    def progress(self, task: str, done: float, total: float) -> None:
        """`done` of `total` units of `task` are finished."""

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """The numeric arrays of one piece of work, which a resumed run need not compute again.

        `name` is a file-name-safe label that identifies the piece within one resolved config.
        """
        return compute()
