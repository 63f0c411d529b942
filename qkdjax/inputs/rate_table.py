"""Read a vendor's table of key rate against loss."""

import contextlib
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy

from qkdjax.core.errors import InputError, some
from qkdjax.inputs.columns import BPS, DB, KM, Column, match, squash
from qkdjax.inputs.numerals import any_bare
from qkdjax.inputs.table import Table
from qkdjax.inputs.table_file import read_table
from qkdjax.inputs.text import FilePath

ROWS = 10_000
LOSS_DB = 1_000.0
RATE_BPS = 1e15
SCATTER = 1.5  # a rate this many times one at a lower loss is a mistake, not measurement noise
# Near the cut-off a rate is a small difference of large ones, and scatters more.
TAIL, TAIL_SCATTER, TAIL_DB = 0.1, 3.0, 1.0  # of the highest rate; as SCATTER; how far key may follow a zero
LEAST_DB_PER_KM = 0.14  # no fibre in use loses less
TAPER_DB = 1.0  # from the last row to the cut-off, where no row has a rate of zero

RATE_NAMES = ("key rate", "secret key rate", "secure key rate", "skr", "skr mean", "secret rate", "bit rate")
RATE = Column("rate", (*RATE_NAMES, ""), number=True, units=BPS)
LOSS_NAMES = ("total loss", "channel loss", "link loss", "attenuation", "optical loss", "att", "voa")
LOSS = Column("loss", (*LOSS_NAMES, ""), number=True, units=DB)
_FIBRES = ("fibre", "fiber", "spool", "fibre spool", "fiber spool", "smf")
_SPOOL = Column("length", ("distance", "", *_FIBRES, *(f"{name} length" for name in _FIBRES)), units=KM)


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
    _refuse_partial_loss(table, loss)
    notes = table.notes + unit_notes(table) + table.unused_notes()

    # Losses closer than this would be one knot in float32.
    losses, first, group, counts = np.unique(
        loss.round(3), return_index=True, return_inverse=True, return_counts=True
    )
    losses, rates = loss[first], np.bincount(group, rate) / counts
    if counts.max() > 1:
        notes.append(f"{table.where}: averaged the rows at {_decibels(losses[counts > 1])}.")
        notes += _scatter_notes(table, loss, rate, group)
    scatter = np.where(rates < TAIL * rates.max(), TAIL_SCATTER, SCATTER)
    for i in np.flatnonzero(rates > scatter * np.minimum.accumulate(rates)):
        low = rates[:i].argmin()
        if rates[low] == 0 and scatter[i] == TAIL_SCATTER and losses[i] - losses[low] <= TAIL_DB:
            continue
        raise table.error(
            first[i],
            f"the rate rises from {rates[low]:g} bit/s at {losses[low]:g} dB (row {table.lines[first[low]]}) "
            f"to {rates[i]:g} at {losses[i]:g} dB. Correct or delete one of the rows.",
        )
    level = scipy.optimize.isotonic_regression(rates, weights=counts, increasing=False).x
    positive = np.count_nonzero(level)
    if positive < 2:
        raise InputError(f"{table.where}: a curve needs positive rates at two losses or more. Add rows.")

    cutoff = losses[positive] if positive < len(rates) else losses[-1] + TAPER_DB
    if positive == len(rates):
        notes.append(f"{table.where}: no row has a rate of 0, so key is taken to end at {cutoff:g} dB.")
    if losses[0] > 0:
        notes.append(f"{table.where}: below {losses[0]:g} dB the rate stays at that of the first row.")
    if (moved := ~np.isclose(level, rates, rtol=1e-9, atol=0)).any():
        at = _decibels(losses[moved])
        notes.append(f"{table.where}: the rate rises with loss, so the rows at {at} were given their mean.")
    knots, levels = losses[:positive].tolist(), level[:positive].tolist()
    return RateTable(tuple(knots), tuple(levels), float(cutoff), tuple(notes))


def _refuse_partial_loss(table: Table, loss: np.ndarray) -> None:
    """A bench has a spool of fibre and an attenuator in series, and the curve needs the loss of both."""
    header = table.header("loss")
    is_attenuator = squash(header).startswith("voa")
    for name in table.extra:
        fits = match([table.header(name)], (_SPOOL,)).get("length")
        try:
            values = np.nan_to_num(np.array(table.optional_numbers(name), dtype=float))
        except InputError:
            continue
        if fits and (fits[0].unit or name != "length"):  # a bare length may be that of a block of key
            km = values * KM[fits[0].unit or "km"]
            is_spool = is_attenuator and km.min() == km.max() > 1
            is_left_out = is_spool or (loss < LEAST_DB_PER_KM * km - 0.5).any()
        else:
            is_left_out = is_attenuator and bool(re.search("loss.*db", name)) and values.any()
        if is_left_out:
            raise InputError(
                f"{table.where}: does {header!r} include the fibre in {table.header(name)!r:.40}? It seems "
                "not to. Add a column loss_db with the loss of both, or delete the fibre's column if it does."
            )


def _scatter_notes(table: Table, loss: np.ndarray, rate: np.ndarray, group: np.ndarray) -> list[str]:
    """Name rows of one loss that differ by more than noise. Refuse them if they are of different curves."""
    low, high = np.full(group.max() + 1, np.inf), np.zeros(group.max() + 1)
    np.minimum.at(low, group, rate)
    np.maximum.at(high, group, rate)
    apart = np.flatnonzero((high > SCATTER * low) & (high >= TAIL * rate.max()))
    if not len(apart):
        return []
    rows = np.flatnonzero(group == apart[0])
    finding = f"the rates at {loss[rows[0]]:g} dB range from {low[apart[0]]:g} to {high[apart[0]]:g} bit/s"
    for name in table.extra:
        series = defaultdict(set)
        with contextlib.suppress(InputError):
            labels = table.optional_texts(name)
            for label, knot in zip(labels, group.tolist(), strict=True):
                series[label].add(knot)
        if len(series) > 1 and min(map(len, series.values())) > 1 and len({labels[row] for row in rows}) > 1:
            raise InputError(
                f"{table.where}: {finding}, and {table.header(name)!r:.40} tells {len(series)} curves apart "
                f"({some(series, 3):.100}). Keep the rows of one, or delete that column to average them."
            )
    return [
        f"{table.where}: {finding}, which is more than noise. Check row {some(np.array(table.lines)[rows])}."
    ]


def unit_notes(table: Table) -> list[str]:
    """The note that is due where neither the header nor the values give the unit of the rate."""
    if table.unit("rate") or not any_bare(table.optional_texts("rate")):
        return []
    return [f"{table.where}: {table.header('rate')!r} states no unit, and is read as bit/s."]


def _decibels(losses: np.ndarray) -> str:
    return some(f"{loss:g}" for loss in losses) + " dB"
