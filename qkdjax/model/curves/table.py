"""A vendor's loss-rate table as a monotone, differentiable curve with a cut-off."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from qkdjax.core.declare import Real, param, setting
from qkdjax.core.errors import InputError
from qkdjax.inputs.rate_table import read_rate_table
from qkdjax.model.curves.base import Curve, curve_name


class Tabulated(Curve):
    """The rate follows a monotone cubic through the logarithms of the table's rates.

    Below the first row the rate stays at that row's. After the last positive row it keeps its slope
    and bends down to zero at the cut-off. `notes` say what was assumed about the file.
    """

    name: str = curve_name("table")
    file: str | None = setting(None, "", "Table of loss_db and rate_bps, CSV or Excel", path=True, source="")
    scale: Real = param(
        1.0, "", "Factor on every rate of the table", label="Factor on the key rate", low=0, source=""
    )

    # What `checked` makes of the file, whose name is then in `loaded`.
    loaded: str | None = eqx.field(default=None, static=True)
    knots_db: tuple[float, ...] = eqx.field(default=(), static=True, repr=False)
    # ln R after each knot, as a cubic in the loss beyond the knot, highest power first.
    cubics: tuple[tuple[float, ...], ...] = eqx.field(default=(), static=True, repr=False)
    cutoff_db: float = eqx.field(default=0.0, static=True)
    notes: tuple[str, ...] = eqx.field(default=(), static=True, repr=False)

    def checked(self, key: str) -> Self:
        """Read the file and fit the cubics, unless that has been done."""
        if self.file is None:
            raise InputError(f"{key}.file: {key}=table needs a table of loss_db and rate_bps. Name its file.")
        if self.file == self.loaded:
            return self
        table = read_rate_table(self.file, f"{key}.file")
        spline = scipy.interpolate.PchipInterpolator(table.loss_db, np.log(table.rate_bps))
        between_rows = [tuple(cubic) for cubic in spline.c.T.tolist()]
        # After the last row, ln R goes on in a straight line that never rises.
        last_slope = min(float(spline(table.loss_db[-1], nu=1)), 0.0)
        after_last_row = (0.0, 0.0, last_slope, float(np.log(table.rate_bps[-1])))
        return dataclasses.replace(
            self,
            loaded=self.file,
            knots_db=table.loss_db,
            cubics=(*between_rows, after_last_row),
            cutoff_db=table.cutoff_db,
            notes=table.notes,
        )

    def rate(self, loss_db: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.loaded is None:
            return self.checked("qkd").rate(loss_db)
        knots = jnp.asarray(self.knots_db)
        first = self.knots_db[0]
        last = self.knots_db[-1]
        # Not a clip, which would halve the gradient at the first row.
        loss = jnp.where(loss_db < first, first, jnp.minimum(loss_db, self.cutoff_db))
        piece = jnp.maximum(jnp.searchsorted(knots, loss, side="right") - 1, 0)
        a, b, c, d = jnp.asarray(self.cubics).T[:, piece]
        x = loss - knots[piece]
        # A parabola takes the rate from the last row to zero at the cut-off, with no kink at that row.
        taper = 1 - (jnp.maximum(loss - last, 0) / (self.cutoff_db - last)) ** 2
        rate = self.scale * jnp.exp(((a * x + b) * x + c) * x + d) * jnp.maximum(taper, 0)
        return jnp.where(loss_db < self.cutoff_db, rate, 0)
