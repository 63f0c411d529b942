"""Disturbances to replay, as plain data. Times count from the start of the warm-up.

The readers of logs make these, and `model.replay` puts them on the chains.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Replayed:
    """One interval on one link, which is an index into `Network.links`.

    A `cut` or an `outage` stops the link's key. A `loss_step` adds `value` dB, and overlapping steps
    add up. A `rate` replaces the curve by `value` bit/s; the rates of one link never overlap.
    An interval may start before 0 or end after the run.
    """

    kind: Literal["cut", "outage", "loss_step", "rate"]
    link: int
    start_s: float
    duration_s: float
    value: float = 0.0
