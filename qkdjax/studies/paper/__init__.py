"""The paper's whole study, and each of its claims set beside our result."""

from qkdjax.studies.paper.experiment import paper
from qkdjax.studies.paper.plan import Options

__all__ = ["Options", "paper"]
