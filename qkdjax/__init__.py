"""Is quantum key distribution worth deploying on a power grid, and which lever changes the answer?"""

from qkdjax.analysis.estimate import estimate
from qkdjax.analysis.evaluate import evaluate
from qkdjax.errors import InputError
from qkdjax.study import Study

__all__ = ["InputError", "Study", "estimate", "evaluate"]
