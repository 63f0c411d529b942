"""Fit the `dv` and `cv` key-rate curves to published measurements; print parameters and residuals.

Run it as: python scripts/fit_curves.py
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from qkdjax.model.curves import CV, DV

# A commercial Toshiba system behind a variable attenuator: added loss in dB, then the mean and the
# standard deviation of the secret key rate in bit/s. Rounded from Horgan et al. 2026, IrelandQCI,
# doi:10.5281/zenodo.21792844, CC BY 4.0, as read from a mirror.
DV_MEASURED = np.array(
    [
        (10, 307438.2, 15180.7),
        (15, 101773.3, 2407.6),
        (20, 32002.5, 917.2),
        (25, 9177.5, 552.6),
        (27, 3131.6, 234.6),
        (28, 2969.1, 359.7),
        (29, 363.3, 217.4),
        (30, 0, 0),
    ]
)
# Fibre of 27 to 203 km at a 5 MHz clock: loss in dB and secret key rate in bit/s. Zhang et al. 2020,
# arXiv:2001.02555, Table I, from a third party's transcription.
CV_MEASURED = np.array(
    [(4.36, 278000), (8.29, 62000), (11.68, 42800), (15.89, 11800), (23.46, 318.85), (32.45, 6.214)]
)


@dataclass(frozen=True)
class Fit:
    """A curve's fitted parameters, with the measured and the fitted rate at each measured loss."""

    parameters: dict[str, float]
    loss_db: np.ndarray
    measured_bps: np.ndarray
    fitted_bps: np.ndarray


def fit_dv() -> Fit:
    """Fit `dv`, with residuals in standard deviations. The zero at 30 dB has none, and bounds the cut-off."""
    loss, rate, deviation = DV_MEASURED.T
    start = {"r0_bps": 3e6, "eta": 0.1, "cutoff_db": 29.5, "knee_db": 2.0}
    return _fit(DV, start, loss, rate, deviation)


def fit_cv() -> Fit:
    """Fit `cv`, with residuals in the logarithm of the rate, since no spread is published.

    The knee keeps its default, because a free one would widen without end.
    """
    loss, rate = CV_MEASURED.T
    return _fit(CV, {"r0_bps": 1e6, "eta": 0.15, "cutoff_db": 35.0}, loss, rate, None)


def _fit(
    curve: type[DV | CV],
    start: dict[str, float],
    loss: np.ndarray,
    rate: np.ndarray,
    deviation: np.ndarray | None,
) -> Fit:
    """Fit the parameters in `start` by least squares, over their logarithms so that they stay positive."""
    live = rate > 0
    # The cut-off lies past the last loss that gave key, and no further than the first that gave none.
    cutoff_range = (loss[live].max() + 0.01, loss[~live].min(initial=100))
    ranges = dict.fromkeys(start, (1e-3, 1e9)) | {"cutoff_db": cutoff_range}
    bounds = np.log(list(ranges.values())).T

    def named(logarithms: np.ndarray) -> dict:
        return dict(zip(start, np.exp(logarithms).tolist(), strict=True))

    def fitted(logarithms: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(curve(**named(logarithms)).rate(jnp.asarray(loss)))

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        if deviation is None:
            return np.log(fitted(logarithms)[live] / rate[live])
        return (fitted(logarithms) - rate)[live] / deviation[live]

    best = least_squares(residuals, np.log(list(start.values())), bounds=bounds, xtol=1e-12, ftol=1e-12).x
    return Fit(named(best), loss, rate, fitted(best))


def main() -> None:
    for name, fit in (("dv", fit_dv()), ("cv", fit_cv())):
        print(f"{name}: " + ", ".join(f"{key}={value:.4g}" for key, value in fit.parameters.items()))
        print(f"{'loss, dB':>10}{'measured, bit/s':>18}{'fitted, bit/s':>16}{'residual':>10}")
        for loss, measured, fitted in zip(fit.loss_db, fit.measured_bps, fit.fitted_bps, strict=True):
            residual = f"{fitted / measured - 1:+.1%}" if measured else ""
            print(f"{loss:>10g}{measured:>18,.1f}{fitted:>16,.1f}{residual:>10}")


if __name__ == "__main__":
    main()
