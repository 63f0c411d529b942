"""Sobol indices and derivative-based measures of any function, from its values on one fixed design.

The indices are SciPy's (Saltelli et al. 2010). The derivative-based measure ν = E[(∂f/∂x)²] bounds the
total index by C·ν / Var f (Lamboni et al. 2013), where C is the Poincaré constant of x's law.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import stats

from qkdjax.studies.global_sensitivity.distributions import Marginal

MEASURES = ("first_order", "total", "dgsm", "total_bound")
_RESAMPLES = 500


def design(laws: Sequence[Marginal], samples: int, seed: int) -> Float[np.ndarray, "block sample input"]:
    """The blocks A and B of a scrambled Sobol sequence, and then A with each input in turn taken from B."""
    count = len(laws)
    unit = stats.qmc.Sobol(2 * count, bits=52, rng=np.random.default_rng([seed, 0])).random(samples)
    a, b = (
        np.stack([law.quantile(column) for law, column in zip(laws, half.T, strict=True)], axis=1)
        for half in (unit[:, :count], unit[:, count:])
    )
    return np.stack([a, b, *(np.where(from_b[None], b, a) for from_b in np.eye(count, dtype=bool))])


def measures(
    laws: Sequence[Marginal],
    points: Float[np.ndarray, "block sample input"],
    values: Float[np.ndarray, "block sample"],
    gradients: Float[np.ndarray, "first input"],
    seed: int,
) -> dict[str, Float[np.ndarray, "3 input"]]:
    """Each of `MEASURES`, with the ends of its 95% bootstrap interval.

    `gradients` are those at the first samples of block A.
    """
    logarithmic = np.array([law.logarithmic for law in laws])
    squares = (gradients * np.where(logarithmic[None], points[0, : len(gradients)], 1)) ** 2
    constants = np.array([law.poincare for law in laws])

    def estimates(rows: np.ndarray, differentiated: np.ndarray) -> np.ndarray:
        blocks = values[:, rows]
        variance, dgsm = blocks[:2].var(), squares[differentiated].mean(axis=0)
        if np.ptp(blocks[:2]) == 0:
            return np.stack([0 * dgsm, 0 * dgsm, dgsm, 0 * dgsm])
        # The output is given twice, as SciPy mishandles one output of one input.
        doubled = np.repeat(blocks[:, None], 2, axis=1)
        f_a, f_b, f_ab = doubled[0], doubled[1], doubled[2:]
        indices = stats.sobol_indices(func={"f_A": f_a, "f_B": f_b, "f_AB": f_ab}, n=len(rows))
        first, total = (np.reshape(index, (2, -1))[0] for index in (indices.first_order, indices.total_order))
        return np.stack([first, total, dgsm, constants * dgsm / variance])

    samples, differentiated = values.shape[1], len(squares)
    for_values, for_gradients = (np.random.default_rng([seed, stream]) for stream in (1, 2))
    value, resampled = estimates(np.arange(samples), np.arange(differentiated)), []
    for _ in range(_RESAMPLES):
        rows = for_values.integers(samples, size=(samples,))
        resampled.append(estimates(rows, for_gradients.integers(differentiated, size=(differentiated,))))
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    ends = np.stack([value, np.minimum(low, value), np.maximum(high, value)], axis=1)
    return dict(zip(MEASURES, ends + 0.0, strict=True))
