"""Read a vendor's table of key rate against loss, for the curve `qkd=table`.

Measured rates scatter, but a curve needs rates that never rise with loss. So the rows of one loss are
averaged into a *knot*, and small rises between knots are levelled out. What is too large to be noise is
refused or noted.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from qkdjax.core.errors import InputError, some
from qkdjax.inputs.columns import BPS, DB, KM, Column, match, squash
from qkdjax.inputs.numerals import any_bare
from qkdjax.inputs.table import Table
from qkdjax.inputs.table_file import read_table
from qkdjax.inputs.text import FilePath

RATE_BPS = 1e15  # the highest rate that a file may state
_MOST_LOSS_DB = 1_000.0
_MOST_ROWS = 10_000

_SCATTER = 1.5  # a rate over this many times one at a lower loss is a mistake, not measurement noise
# In the tail, near the cut-off, a rate is a small difference of large ones and scatters more.
_TAIL_SHARE = 0.1  # the tail has the rates below this share of the highest
_TAIL_SCATTER = 3.0
_TAIL_DB = 1.0  # how far after a rate of zero there may be key again

_TAPER_DB = 1.0  # from the last row to the cut-off, where no row has a rate of zero
_LEAST_DB_PER_KM = 0.14  # no fibre in use loses less
_SLACK_DB = 0.5  # by which a stated loss may fall short of that
_PATCH_CORD_KM = 1  # a longer fibre is a spool

_RATE_NAMES = ("key rate", "secret key rate", "secure key rate", "skr", "skr mean", "secret rate", "bit rate")
RATE = Column("rate", (*_RATE_NAMES, ""), number=True, units=BPS)
_LOSS_NAMES = ("total loss", "channel loss", "link loss", "attenuation", "optical loss", "att", "voa")
_LOSS = Column("loss", (*_LOSS_NAMES, ""), number=True, units=DB)
_FIBRES = ("fibre", "fiber", "spool", "fibre spool", "fiber spool", "smf")
_FIBRE_LENGTHS = tuple(f"{name} length" for name in _FIBRES)
_SPOOL = Column("length", ("distance", "", *_FIBRES, *_FIBRE_LENGTHS), units=KM)


@dataclass(frozen=True)
class RateTable:
    """Rising losses with positive rates that never rise, and the loss at which key ends."""

    loss_db: tuple[float, ...]
    rate_bps: tuple[float, ...]
    cutoff_db: float
    notes: tuple[str, ...]


class _Knots(NamedTuple):
    """The distinct losses of a table in rising order, each with the mean rate of its rows."""

    loss_db: np.ndarray
    rate_bps: np.ndarray
    first_row: np.ndarray
    row_count: np.ndarray
    knot_of_row: np.ndarray  # unlike the others, this has a value for each row


def read_rate_table(path: FilePath, key: str) -> RateTable:
    """Read the file that the config key `key` names. Sort its rows, average them and level small rises."""
    table = read_table(path, (_LOSS, RATE), key=key, max_rows=_MOST_ROWS)
    row_losses = np.array(table.numbers("loss"))
    row_rates = np.array(table.numbers("rate"))
    _refuse_out_of_range(table, "loss", row_losses, _MOST_LOSS_DB, "dB")
    _refuse_out_of_range(table, "rate", row_rates, RATE_BPS, "bit/s")
    _refuse_partial_loss(table, row_losses)
    notes = table.notes + unit_notes(table) + table.unused_notes()

    knots = _average_by_loss(row_losses, row_rates)
    is_averaged = knots.row_count > 1
    if is_averaged.any():
        notes.append(f"{table.where}: averaged the rows at {_decibels(knots.loss_db[is_averaged])}.")
        notes += _scatter_notes(table, knots, row_rates)
    _refuse_large_rises(table, knots)

    levelled = scipy.optimize.isotonic_regression(knots.rate_bps, weights=knots.row_count, increasing=False).x
    positive_count = np.count_nonzero(levelled)  # they come first, since the levelled rates never rise
    if positive_count < 2:
        raise InputError(f"{table.where}: a curve needs positive rates at two losses or more. Add rows.")
    if positive_count < len(levelled):
        cutoff = knots.loss_db[positive_count]
    else:
        cutoff = knots.loss_db[-1] + _TAPER_DB
        notes.append(f"{table.where}: no row has a rate of 0, so key is taken to end at {cutoff:g} dB.")

    if knots.loss_db[0] > 0:
        notes.append(f"{table.where}: below {knots.loss_db[0]:g} dB the rate stays at that of the first row.")
    is_moved = ~np.isclose(levelled, knots.rate_bps, rtol=1e-9, atol=0)
    if is_moved.any():
        at = _decibels(knots.loss_db[is_moved])
        notes.append(f"{table.where}: the rate rises with loss, so the rows at {at} were given their mean.")
    return RateTable(
        loss_db=tuple(knots.loss_db[:positive_count].tolist()),
        rate_bps=tuple(levelled[:positive_count].tolist()),
        cutoff_db=float(cutoff),
        notes=tuple(notes),
    )


def unit_notes(table: Table) -> list[str]:
    """Return the note that is due where neither the header nor the values give the unit of the rate."""
    if table.unit("rate") or not any_bare(table.optional_texts("rate")):
        return []
    return [f"{table.where}: {table.header('rate')!r} states no unit, and is read as bit/s."]


def _refuse_out_of_range(table: Table, name: str, values: np.ndarray, most: float, unit: str) -> None:
    for row, value in enumerate(values):
        if value < 0 or value > most:
            raise table.error(row, f"the {name} is {value:g} {unit}. Give one from 0 to {most:g}.")


def _refuse_partial_loss(table: Table, row_losses: np.ndarray) -> None:
    """Refuse losses that seem to leave out a fibre which another column describes.

    A test bench has a spool of fibre and an attenuator in series, and the curve needs the loss of both.
    """
    for name in table.extra:
        if _shows_uncounted_fibre(table, name, row_losses):
            raise InputError(
                f"{table.where}: does {table.header('loss')!r} include the fibre in "
                f"{table.header(name)!r:.40}? It seems not to. Add a column loss_db with the loss of both, "
                "or delete the fibre's column if it does."
            )


def _shows_uncounted_fibre(table: Table, name: str, row_losses: np.ndarray) -> bool:
    """Return whether the undeclared column `name` has the length or loss of a fibre that the losses lack."""
    try:
        values = np.nan_to_num(np.array(table.optional_numbers(name), dtype=float))  # blanks become 0
    except InputError:
        return False  # it holds no numbers
    is_attenuator = squash(table.header("loss")).startswith("voa")
    km_per_value = _km_per_value(table, name)
    if km_per_value is None:
        is_further_loss = bool(re.search("loss.*db", name)) and bool(values.any())
        return is_attenuator and is_further_loss
    km = values * km_per_value
    is_fixed_spool = km.min() == km.max() and km.max() > _PATCH_CORD_KM
    if is_attenuator and is_fixed_spool:
        return True
    return bool((row_losses < _LEAST_DB_PER_KM * km - _SLACK_DB).any())


def _km_per_value(table: Table, name: str) -> float | None:
    """Return what converts the column `name` to km, or None if it is not the length of a fibre."""
    matches = match([table.header(name)], (_SPOOL,))
    if not matches:
        return None
    unit = matches["length"][0].unit
    if name == "length" and not unit:
        return None  # a bare length may be that of a block of key
    return KM[unit or "km"]


def _average_by_loss(row_losses: np.ndarray, row_rates: np.ndarray) -> _Knots:
    """Make one knot of the rows whose losses agree to 0.001 dB. Closer knots would be one in float32."""
    _, first_row, knot_of_row, row_count = np.unique(
        row_losses.round(3), return_index=True, return_inverse=True, return_counts=True
    )
    mean_rates = np.bincount(knot_of_row, weights=row_rates) / row_count
    return _Knots(row_losses[first_row], mean_rates, first_row, row_count, knot_of_row)


def _scatter_notes(table: Table, knots: _Knots, row_rates: np.ndarray) -> list[str]:
    """Return a note on the first knot whose rows differ by more than noise, leaving the tail aside.

    Raises if those rows turn out to belong to different curves.
    """
    lowest = np.full(len(knots.loss_db), np.inf)
    highest = np.zeros(len(knots.loss_db))
    np.minimum.at(lowest, knots.knot_of_row, row_rates)
    np.maximum.at(highest, knots.knot_of_row, row_rates)
    is_above_tail = highest >= _TAIL_SHARE * row_rates.max()
    scattered = np.flatnonzero((highest > _SCATTER * lowest) & is_above_tail)
    if len(scattered) == 0:
        return []
    knot = scattered[0]
    rows = np.flatnonzero(knots.knot_of_row == knot)
    finding = (
        f"the rates at {knots.loss_db[knot]:g} dB range from {lowest[knot]:g} to {highest[knot]:g} bit/s"
    )
    for name in table.extra:
        curves = _curves_told_apart(table, name, knots, rows)
        if curves:
            raise InputError(
                f"{table.where}: {finding}, and {table.header(name)!r:.40} tells {len(curves)} curves apart "
                f"({some(curves, 3):.100}). Keep the rows of one, or delete that column to average them."
            )
    lines = [table.lines[row] for row in rows]
    return [f"{table.where}: {finding}, which is more than noise. Check row {some(lines)}."]


def _curves_told_apart(table: Table, name: str, knots: _Knots, scattered_rows: np.ndarray) -> list[str]:
    """Return the labels in the column `name` if they name different curves, and otherwise none.

    They do if each label occurs at several losses, and the scattered rows do not all have the same one.
    """
    try:
        labels = table.optional_texts(name)
    except InputError:
        return []
    knots_by_label = defaultdict(set)
    for label, knot in zip(labels, knots.knot_of_row.tolist(), strict=True):
        knots_by_label[label].add(knot)
    each_is_a_curve = all(len(own_knots) > 1 for own_knots in knots_by_label.values())
    scattered_labels = {labels[row] for row in scattered_rows}
    if each_is_a_curve and len(scattered_labels) > 1:
        return list(knots_by_label)
    return []


def _refuse_large_rises(table: Table, knots: _Knots) -> None:
    """Refuse a knot whose rate is above one at a lower loss by more than noise."""
    losses = knots.loss_db
    rates = knots.rate_bps
    is_in_tail = rates < _TAIL_SHARE * rates.max()
    allowed_rise = np.where(is_in_tail, _TAIL_SCATTER, _SCATTER)
    lowest_so_far = np.minimum.accumulate(rates)
    for knot in np.flatnonzero(rates > allowed_rise * lowest_so_far):
        low = rates[:knot].argmin()
        is_just_after_zero = rates[low] == 0 and losses[knot] - losses[low] <= _TAIL_DB
        if is_in_tail[knot] and is_just_after_zero:
            continue
        low_line = table.lines[knots.first_row[low]]
        raise table.error(
            knots.first_row[knot],
            f"the rate rises from {rates[low]:g} bit/s at {losses[low]:g} dB (row {low_line}) "
            f"to {rates[knot]:g} at {losses[knot]:g} dB. Correct or delete one of the rows.",
        )


def _decibels(losses: np.ndarray) -> str:
    """List some losses for a note, as in "5, 10 dB"."""
    return some(f"{loss:g}" for loss in losses) + " dB"
