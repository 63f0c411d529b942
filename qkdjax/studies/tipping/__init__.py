"""The value at which the answer flips, and boundaries in two parameters."""

from qkdjax.studies.tipping.experiment import tipping
from qkdjax.studies.tipping.question import SEARCHES, Options

__all__ = ["SEARCHES", "Options", "tipping"]
