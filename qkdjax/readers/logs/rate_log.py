"""Read a timestamped key-rate log as rates to replay on links."""

import itertools
import re
from collections import Counter, defaultdict

import numpy as np

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some
from qkdjax.inputs.rate_table import RATE, RATE_BPS, unit_notes
from qkdjax.inputs.table import Table
from qkdjax.inputs.table_file import read_table
from qkdjax.inputs.text import Encoding, FilePath
from qkdjax.inputs.times import has_times, read_times, time_columns
from qkdjax.model.script import Replayed
from qkdjax.network.graph import Network
from qkdjax.readers.logs.spans import HopIndices, Spans, chains_by_row, link_columns, picked

KEY = "disturbances.rate_log"
GAP_SPACINGS = 5  # the default longest gap, in median spacings
TICK_S = 2.0**-20  # sums of whole ticks are exact, so that one interval ends where the next starts
_SERIES = re.compile(r"(qkd_)?(link|span|channel|device|system|pair|circuit|node|site)(_?(id|name|no))?")
_TIMES = ("timestamp", "datetime", "elapsed", "elapsed time", "t", "ts", "unix time", "seconds")
COLUMNS = (*time_columns("time", _TIMES, ("date",)), RATE, *link_columns(required=False))


def read_rate_log(
    path: FilePath,
    network: Network,
    *,
    link: tuple[str, ...] = (),
    origin: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    max_gap_s: float | None = None,
    gaps: str = "zero",
) -> tuple[list[Replayed], list[str]]:
    """The log as `rate` events, and notes.

    A sample holds until the next. Before a gap over `max_gap_s`, and at the end, it holds for the
    median spacing; a gap then has no key (`zero`) or the curve's rate (`model`). The rate is that
    between two sites: every hop of a chain of trusted nodes gets it, and parallel links share it.
    """
    table = read_table(path, COLUMNS, key=KEY, encoding=Encoding("disturbances.encoding", encoding))
    if not has_times(table, "time"):
        raise InputError(f"{table.where} has no column time_s. Add it, or a column timestamp with dates.")
    (seconds,), notes = read_times(
        table, ("time",), origin=origin, date_order=date_order, from_midnight=False
    )
    times = _in_ticks(np.array(seconds, dtype=float))
    rates = np.array(table.optional_numbers("rate"), dtype=float)  # NaN where blank
    for row in np.flatnonzero((rates < 0) | (rates > RATE_BPS)).tolist():
        raise table.error(
            row, f"the rate is {rates[row]:g} bit/s. Give 0 to {RATE_BPS:g}, or a blank for no reading."
        )

    events: list[Replayed] = []
    for chains, rows in _rows_by_span(table, Spans(network), link, notes).items():
        source, target = link or _sites(network, chains[0])
        where = f"{table.where}, link {source} to {target}"
        _refuse_several_series(table, rows, times)
        samples = _samples(times[rows], rates[rows], where, notes)
        intervals = _intervals(*samples, max_gap_s, gaps, where, notes)
        hops = [index for chain in chains for index in chain]
        if len(events) + len(hops) * len(intervals) > limits.REPLAYED_EVENTS:
            raise InputError(
                f"{table.where} makes more than the limit of {limits.REPLAYED_EVENTS:,} events. "
                "Average it over longer intervals."
            )
        if len(chains) > 1:
            notes.append(f"{where}: the {len(chains)} parallel links share the logged rate equally.")
        if len(hops) > len(chains):
            notes.append(f"{where}: every hop between the trusted nodes is given the rate.")
        events += [
            Replayed("rate", index, start, duration, rate / len(chains))
            for index in hops
            for start, duration, rate in intervals
        ]
    return events, table.notes + unit_notes(table) + table.unused_notes() + notes


def _in_ticks(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds / TICK_S) * TICK_S


def _sites(network: Network, chain: HopIndices) -> tuple[str, ...]:
    """The two ends of a chain: the sites that only one of its hops touches."""
    links = [network.links[index] for index in chain]
    ends = Counter(site for link in links for site in (link.source, link.target))
    return tuple(site for site, hops in ends.items() if hops == 1)


def _rows_by_span(
    table: Table, spans: Spans, link: tuple[str, ...], notes: list[str]
) -> dict[tuple[HopIndices, ...], list[int]]:
    """The rows of each pair of sites, under the chains that make key between them."""
    has_columns = "from" in table and "to" in table
    if len(link) != 2 and (link or not has_columns):
        raise InputError(
            f"{KEY}_link: name the link's two sites, as [A,B], or give the log columns from, to."
        )
    try:
        chosen = tuple(spans.between(*link)) if link else ()
    except InputError as error:
        raise InputError(f"{KEY}_link: {error}") from None
    groups: dict[tuple[HopIndices, ...], list[int]] = defaultdict(list)
    if has_columns and not link:
        for row, chains in enumerate(chains_by_row(table, spans)):
            groups[chains].append(row)
    else:
        parallel = table.optional_numbers("parallel")
        for row in _rows_for_link(table, link, notes) if has_columns else range(len(table)):
            groups[picked(table, row, chosen, parallel[row])].append(row)

    live, taken = {}, set[int]()
    for chains, rows in groups.items():
        making = tuple(chain for chain in chains if spans.makes_key(chain))
        hops = {index for chain in making for index in chain}
        if not making:
            raise table.error(rows[0], "the link has no QKD devices. Name one that has.")
        if hops & taken:
            raise table.error(rows[0], "other rows log a part or the whole of this link. Keep one series.")
        taken |= hops
        live[making] = rows
    return live


def _rows_for_link(table: Table, link: tuple[str, ...], notes: list[str]) -> list[int]:
    """From a log that names links itself, the rows of `link` or of its only link."""
    ends = zip(table.texts("from"), table.texts("to"), strict=True)
    pairs = [frozenset((source.casefold(), target.casefold())) for source, target in ends]
    wanted = pairs[0] if len(set(pairs)) == 1 else frozenset(site.casefold() for site in link)
    rows = [row for row, pair in enumerate(pairs) if pair == wanted]
    if not rows:
        raise InputError(f"{KEY}_link: the log has several links, and not this one. Name one, or none.")
    notes.append(f"{table.where}: {len(rows)} of {len(table)} rows are replayed, on {KEY}_link.")
    return rows


def _refuse_several_series(table: Table, rows: list[int], times: np.ndarray) -> None:
    """Rows that a column such as `link` tells apart, over the same time, are not one link's rates."""
    for name in filter(_SERIES.fullmatch, table.extra):
        labels, series = table.optional_texts(name), defaultdict(list)
        for row in rows:
            if labels[row]:
                series[labels[row]].append(times[row])
        periods = sorted((min(moments), max(moments)) for moments in series.values())
        if any(start < end for (_, end), (start, _) in itertools.pairwise(periods)):
            raise InputError(
                f"{table.where}: {table.header(name)!r} tells {len(series)} series apart "
                f"({some(series, 3):.100}), which would be mixed on one link. Keep the rows of one, or say "
                "whose they are in columns from, to and parallel."
            )


def _samples(
    times: np.ndarray, rates: np.ndarray, where: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The readings in order of time, with one mean rate for each time."""
    read = ~np.isnan(rates)
    distinct, group, counts = np.unique(times[read], return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        raise InputError(f"{where}: a log needs rates at two times or more. Add rows.")
    if not read.all():
        notes.append(f"{where}: rows without a rate are left out ({np.count_nonzero(~read)}).")
    if (np.diff(times) < 0).any():
        notes.append(f"{where}: the rows were sorted by time.")
    if counts.max() > 1:
        notes.append(f"{where}: rates at a repeated time are averaged ({np.count_nonzero(counts > 1)}).")
    return distinct, np.bincount(group, rates[read]) / counts


def _intervals(
    times: np.ndarray, rates: np.ndarray, max_gap_s: float | None, gaps: str, where: str, notes: list[str]
) -> list[list[float]]:
    """The start, duration and rate of each interval of constant rate."""
    spacings = np.diff(times)
    usual = np.quantile(spacings, 0.5, method="lower")  # so that one gap among three samples is still one
    longest = GAP_SPACINGS * usual if max_gap_s is None else max_gap_s
    hold = _in_ticks(np.minimum(usual, longest))
    before_gap = np.flatnonzero(spacings > longest + 2 * TICK_S)

    starts = np.insert(times, before_gap + 1, times[before_gap] + hold)
    values = np.insert(rates, before_gap + 1, 0.0 if gaps == "zero" else np.nan)
    changes = np.append(True, values[1:] != values[:-1])
    starts, values, end = starts[changes], values[changes], times[-1] + hold
    durations = np.diff(starts, append=end)

    notes.append(f"{where}: the log covers {times[0]:.0f} s to {end:.0f} s; the curve applies outside that.")
    if len(before_gap):
        missing = (spacings[before_gap] - hold).sum()
        treatment = "have no key" if gaps == "zero" else "have the curve's rate"
        notes.append(
            f"{where}: gaps over {longest:g} s ({len(before_gap)}, {missing:.0f} s in all) {treatment}; "
            f"see {KEY}_gaps and {KEY}_max_gap_s."
        )
    return np.column_stack([starts, durations, values])[~np.isnan(values) & (durations > 0)].tolist()
