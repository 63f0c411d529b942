"""Sobol indices and derivative-based measures of any function, from its values on one fixed design.

The design is a stack of *blocks* of points. The first two, A and B, are independent samples of the inputs.
Each further block is A with one input taken from B.

The indices are SciPy's (Saltelli et al. 2010). The derivative-based measure ν = E[(∂f/∂x)²] bounds the
total index by C·ν / Var f (Lamboni et al. 2013), where C is the Poincaré constant of x's law.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import stats

from qkdjax.studies.global_sensitivity.distributions import Marginal

MEASURES = ("first_order", "total", "dgsm", "total_bound")  # `dgsm` is ν
BLOCK_A = 0
BLOCK_B = 1
INDEPENDENT_BLOCKS = 2  # A and B
_RESAMPLES = 500

# One seed gives three independent random streams.
_SCRAMBLING_STREAM = 0
_VALUES_STREAM = 1
_GRADIENTS_STREAM = 2


def design(marginals: Sequence[Marginal], samples: int, seed: int) -> Float[np.ndarray, "block sample input"]:
    """Return blocks A and B of a scrambled Sobol sequence, and then A with each input in turn from B."""
    count = len(marginals)
    scrambling = np.random.default_rng([seed, _SCRAMBLING_STREAM])
    shares = stats.qmc.Sobol(2 * count, bits=52, rng=scrambling).random(samples)
    block_a = _quantiles(marginals, shares[:, :count])
    block_b = _quantiles(marginals, shares[:, count:])
    blocks = [block_a, block_b]
    for index in range(count):
        mixed = block_a.copy()
        mixed[:, index] = block_b[:, index]
        blocks.append(mixed)
    return np.stack(blocks)


def independent(by_block: np.ndarray) -> np.ndarray:
    """Return the samples of blocks A and B, one after the other. Only these are independent draws."""
    return np.concatenate(by_block[:INDEPENDENT_BLOCKS])


def measures(
    marginals: Sequence[Marginal],
    points: Float[np.ndarray, "block sample input"],
    values: Float[np.ndarray, "block sample"],
    gradients: Float[np.ndarray, "first input"],
    seed: int,
) -> dict[str, Float[np.ndarray, "3 input"]]:
    """Return each of `MEASURES` as three rows: its estimate, and the ends of its 95% bootstrap interval.

    `values` are the function's at the `points` of the design, and `gradients` are those at the first samples
    of block A.
    """
    samples = values.shape[1]
    differentiated = len(gradients)
    # The Poincaré constant of a log kind is for ln x, and ∂f/∂ln x = x·∂f/∂x.
    is_logarithmic = np.array([marginal.logarithmic for marginal in marginals])
    squared_gradients = (gradients * np.where(is_logarithmic[None], points[BLOCK_A, :differentiated], 1)) ** 2
    poincare = np.array([marginal.poincare for marginal in marginals])

    all_rows = np.arange(samples)
    estimate = _estimates(values[:, all_rows], squared_gradients, poincare)

    for_values = np.random.default_rng([seed, _VALUES_STREAM])
    for_gradients = np.random.default_rng([seed, _GRADIENTS_STREAM])
    resampled = []
    for _ in range(_RESAMPLES):
        # Every block takes the same rows, since the indices compare the blocks row by row.
        rows = for_values.integers(samples, size=(samples,))
        gradient_rows = for_gradients.integers(differentiated, size=(differentiated,))
        resampled.append(_estimates(values[:, rows], squared_gradients[gradient_rows], poincare))
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)

    # An interval is widened to hold its estimate. Adding 0.0 turns −0.0 into 0.0.
    with_ends = np.stack([estimate, np.minimum(low, estimate), np.maximum(high, estimate)], axis=1) + 0.0
    return dict(zip(MEASURES, with_ends, strict=True))


def _quantiles(
    marginals: Sequence[Marginal], shares: Float[np.ndarray, "sample input"]
) -> Float[np.ndarray, "sample input"]:
    """Turn points of the unit cube into values of the inputs."""
    columns = [marginal.quantile(column) for marginal, column in zip(marginals, shares.T, strict=True)]
    return np.stack(columns, axis=1)


def _estimates(
    values: Float[np.ndarray, "block sample"],
    squared_gradients: Float[np.ndarray, "first input"],
    poincare: Float[np.ndarray, " input"],
) -> Float[np.ndarray, "measure input"]:
    """Return each of `MEASURES` from one set of samples. A constant function has indices of 0."""
    dgsm = squared_gradients.mean(axis=0)
    drawn = values[:INDEPENDENT_BLOCKS]
    if np.ptp(drawn) == 0:
        zeros = np.zeros_like(dgsm)
        return np.stack([zeros, zeros, dgsm, zeros])

    # The output is given twice, as SciPy mishandles one output of one input. The first copy is read back.
    doubled = np.repeat(values[:, None], 2, axis=1)
    blocks = {"f_A": doubled[BLOCK_A], "f_B": doubled[BLOCK_B], "f_AB": doubled[INDEPENDENT_BLOCKS:]}
    indices = stats.sobol_indices(func=blocks, n=values.shape[1])
    first_order = np.reshape(indices.first_order, (2, -1))[0]
    total = np.reshape(indices.total_order, (2, -1))[0]
    return np.stack([first_order, total, dgsm, poincare * dgsm / drawn.var()])
