"""Read a vendor's table of key rate against loss."""

from dataclasses import dataclass

import numpy as np
import scipy

from qkdjax.core.errors import InputError, some
from qkdjax.inputs.columns import BPS, DB, Column
from qkdjax.inputs.numerals import any_bare
from qkdjax.inputs.table import Table
from qkdjax.inputs.table_file import read_table
from qkdjax.inputs.text import FilePath

ROWS = 10_000
LOSS_DB = 1_000.0
RATE_BPS = 1e15
SCATTER = 1.5  # a rate this many times one at a lower loss is a mistake, not measurement noise
TAPER_DB = 1.0  # from the last row to the cut-off, where no row has a rate of zero

RATE_NAMES = ("key rate", "secret key rate", "secure key rate", "skr", "skr mean", "secret rate", "bit rate")
RATE = Column("rate", (*RATE_NAMES, ""), number=True, units=BPS)
LOSS_NAMES = ("attenuation", "channel loss", "link loss", "total loss", "optical loss", "att", "voa")
LOSS = Column("loss", (*LOSS_NAMES, ""), number=True, units=DB)


@dataclass(frozen=True)
class RateTable:
    """Rising losses with positive rates that never rise, and the loss at which key ends."""

    loss_db: tuple[float, ...]
    rate_bps: tuple[float, ...]
    cutoff_db: float
    notes: tuple[str, ...]


def read_rate_table(path: FilePath, key: str) -> RateTable:
    """Sort the rows, average those of one loss, and level out small rises."""
    table = read_table(path, (LOSS, RATE), key=key, max_rows=ROWS)
    loss, rate = np.array(table.numbers("loss")), np.array(table.numbers("rate"))
    for name, values, most, unit in (("loss", loss, LOSS_DB, "dB"), ("rate", rate, RATE_BPS, "bit/s")):
        for row in np.flatnonzero((values < 0) | (values > most)).tolist():
            raise table.error(row, f"the {name} is {values[row]:g} {unit}. Give one from 0 to {most:g}.")
    notes = table.notes + unit_notes(table)

    # Losses closer than this would be one knot in float32.
    losses, first, group, counts = np.unique(
        loss.round(3), return_index=True, return_inverse=True, return_counts=True
    )
    losses, rates = loss[first], np.bincount(group, rate) / counts
    if counts.max() > 1:
        notes.append(f"{table.where}: averaged the rows at {_decibels(losses[counts > 1])}.")
    for i in np.flatnonzero(rates > SCATTER * np.minimum.accumulate(rates)):
        low = rates[:i].argmin()
        raise table.error(
            first[i],
            f"the rate rises from {rates[low]:g} bit/s at {losses[low]:g} dB (row {table.lines[first[low]]}) "
            f"to {rates[i]:g} at {losses[i]:g} dB. Correct or delete one of the rows.",
        )
    positive = np.count_nonzero(rates)
    if positive < 2:
        raise InputError(f"{table.where}: a curve needs positive rates at two losses or more. Add rows.")

    cutoff = losses[positive] if positive < len(rates) else losses[-1] + TAPER_DB
    if positive == len(rates):
        notes.append(f"{table.where}: no row has a rate of 0, so key is taken to end at {cutoff:g} dB.")
    if losses[0] > 0:
        notes.append(f"{table.where}: below {losses[0]:g} dB the rate stays at that of the first row.")
    level = scipy.optimize.isotonic_regression(
        rates[:positive], weights=counts[:positive], increasing=False
    ).x
    if (moved := ~np.isclose(level, rates[:positive], rtol=1e-9, atol=0)).any():
        at = _decibels(losses[:positive][moved])
        notes.append(f"{table.where}: the rate rises with loss, so the rows at {at} were given their mean.")
    return RateTable(tuple(losses[:positive].tolist()), tuple(level.tolist()), float(cutoff), tuple(notes))


def unit_notes(table: Table) -> list[str]:
    """The note that is due where neither the header nor the values give the unit of the rate."""
    if table.unit("rate") or not any_bare(table.optional_texts("rate")):
        return []
    return [f"{table.where}: {table.header('rate')!r} states no unit, and is read as bit/s."]


def _decibels(losses: np.ndarray) -> str:
    return some(f"{loss:g}" for loss in losses) + " dB"
