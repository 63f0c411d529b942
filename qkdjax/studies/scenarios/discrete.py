"""Exact statistics of a loss that takes a few values with given probabilities."""

import numpy as np
from jaxtyping import Float

ROUNDING = 1e-9  # allowed in a sum of probabilities, so that three sixths reach one half


def expectation(losses: Float[np.ndarray, " case"], probabilities: Float[np.ndarray, " case"]) -> float:
    """Eq. (43): E[X] = Σ_ω π_ω·X(ω). An infinite X(ω) does not count if π_ω is 0."""
    possible = probabilities > 0
    return float(losses[possible] @ probabilities[possible])


def quantile(
    losses: Float[np.ndarray, " case"], probabilities: Float[np.ndarray, " case"], level: float
) -> float:
    """Return the smallest loss that is not exceeded with probability `level`: the value at risk (VaR)."""
    ascending = np.argsort(losses)
    has_reached_level = np.cumsum(probabilities[ascending]) >= level - ROUNDING
    is_possible = probabilities[ascending] > 0
    first = np.argmax(has_reached_level & is_possible)
    return float(losses[ascending][first])


def cvar(
    losses: Float[np.ndarray, " case"], probabilities: Float[np.ndarray, " case"], level: float
) -> float:
    """Return the mean of the worst 1 − `level` of probability. The case at the edge counts only in part."""
    descending = np.argsort(-losses)
    cumulative_in_tail = np.minimum(np.cumsum(probabilities[descending]), 1 - level)
    in_tail = np.diff(cumulative_in_tail, prepend=0)
    return expectation(losses[descending], in_tail / in_tail.sum())
