"""The paper's whole study, and each of its claims set beside our result."""

from qkdjax.analysis.paper.experiment import paper
from qkdjax.analysis.paper.plan import Options

__all__ = ["Options", "paper"]
