"""The value at which the answer flips, and boundaries in two parameters."""

from qkdjax.analysis.tipping.experiment import tipping
from qkdjax.analysis.tipping.question import SEARCHES, Options

__all__ = ["SEARCHES", "Options", "tipping"]
