"""Exact statistics of a loss that takes a few values with given probabilities."""

import numpy as np
from jaxtyping import Float

ROUNDING = 1e-9  # three sixths must reach one half


def expectation(losses: Float[np.ndarray, " case"], probabilities: Float[np.ndarray, " case"]) -> float:
    """Eq. (43): E[X] = Σ_ω π_ω·X(ω). An infinite X(ω) does not count if π_ω is 0."""
    possible = probabilities > 0
    return float(losses[possible] @ probabilities[possible])


def quantile(
    losses: Float[np.ndarray, " case"], probabilities: Float[np.ndarray, " case"], level: float
) -> float:
    """The smallest loss that is not exceeded with probability `level`; this is also the value at risk."""
    order = np.argsort(losses)
    reached = (np.cumsum(probabilities[order]) >= level - ROUNDING) & (probabilities[order] > 0)
    return float(losses[order][reached.argmax()])


def cvar(
    losses: Float[np.ndarray, " case"], probabilities: Float[np.ndarray, " case"], level: float
) -> float:
    """The mean of the worst 1 − `level` of probability. The case at the edge counts only in part."""
    order = np.argsort(-losses)
    tail = np.diff(np.minimum(np.cumsum(probabilities[order]), 1 - level), prepend=0)
    return expectation(losses[order], tail / tail.sum())
