"""What every experiment returns, and how it reports progress and keeps finished work."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Result:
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


class Monitor:
    """Watches a long computation. This one does nothing; the command line draws bars and saves pieces."""

    def progress(self, task: str, done: float, total: float) -> None:
        """`done` of `total` units of `task` are finished."""

    def checkpoint(self, name: str, compute: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """The numeric arrays of one piece of work, which a resumed run need not compute again.

        `name` is a file-name-safe label that identifies the piece within one resolved config.
        """
        return compute()
