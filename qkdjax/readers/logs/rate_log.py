"""Read a timestamped key-rate log as rates to replay on links.

The rows are grouped by link, and each link's samples become intervals of constant rate.
"""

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
# Headers, such as `device_id`, of columns that may tell several series of rates apart.
_SERIES = re.compile(r"(qkd_)?(link|span|channel|device|system|pair|circuit|node|site)(_?(id|name|no))?")
_TIMES = ("timestamp", "datetime", "elapsed", "elapsed time", "t", "ts", "unix time", "seconds")
COLUMNS = (*time_columns("time", _TIMES, ("date",)), RATE, *link_columns(required=False))

RowsByChains = dict[
    tuple[HopIndices, ...], list[int]
]  # a log's rows, by the parallel chains that they are of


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
    """Return the log as `rate` events, and the notes on how it was read.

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
    rates = _rates(table)

    events: list[Replayed] = []
    spans = Spans(network)
    rows_by_chains = _without_idle_chains(table, spans, _rows_by_chains(table, spans, link, notes))
    for chains, rows in rows_by_chains.items():
        source, target = link or _end_sites(network, chains[0])
        where = f"{table.where}, link {source} to {target}"
        _refuse_several_series(table, rows, times)
        sample_times, sample_rates = _samples(times[rows], rates[rows], where, notes)
        intervals = _intervals(sample_times, sample_rates, max_gap_s, gaps, where, notes)
        hops = list(itertools.chain.from_iterable(chains))
        if len(events) + len(hops) * len(intervals) > limits.REPLAYED_EVENTS:
            raise InputError(
                f"{table.where} makes more than the limit of {limits.REPLAYED_EVENTS:,} events. "
                "Average it over longer intervals."
            )
        if len(chains) > 1:
            notes.append(f"{where}: the {len(chains)} parallel links share the logged rate equally.")
        if len(hops) > len(chains):
            notes.append(f"{where}: every hop between the trusted nodes is given the rate.")
        for hop in hops:
            for start, duration, rate in intervals:
                events.append(Replayed("rate", hop, start, duration, rate / len(chains)))
    return events, table.notes + unit_notes(table) + table.unused_notes() + notes


def _in_ticks(seconds: np.ndarray) -> np.ndarray:
    """Return `seconds` rounded to whole ticks."""
    return np.round(seconds / TICK_S) * TICK_S


def _rates(table: Table) -> np.ndarray:
    """Return each row's rate in bit/s, or NaN where it is blank. A rate out of range is refused."""
    rates = np.array(table.optional_numbers("rate"), dtype=float)
    out_of_range = np.flatnonzero((rates < 0) | (rates > RATE_BPS))
    if len(out_of_range) > 0:
        row = int(out_of_range[0])
        raise table.error(
            row, f"the rate is {rates[row]:g} bit/s. Give 0 to {RATE_BPS:g}, or a blank for no reading."
        )
    return rates


def _end_sites(network: Network, chain: HopIndices) -> tuple[str, ...]:
    """Return the two ends of a chain, which are the sites that only one of its hops touches."""
    hops_at: Counter[str] = Counter()
    for index in chain:
        hops_at.update(network.links[index].ends)
    return tuple(site for site, hops in hops_at.items() if hops == 1)


def _rows_by_chains(table: Table, spans: Spans, link: tuple[str, ...], notes: list[str]) -> RowsByChains:
    """Group the rows by their chains: those of the user's `link`, or else those that each row names."""
    names_links = "from" in table and "to" in table
    groups: RowsByChains = defaultdict(list)
    if names_links and not link:
        for row, chains in enumerate(chains_by_row(table, spans)):
            groups[chains].append(row)
        return groups

    if len(link) != 2:
        raise InputError(
            f"{KEY}_link: name the link's two sites, as [A,B], or give the log columns from, to."
        )
    try:
        chosen = spans.between(*link)
    except InputError as error:
        raise InputError(f"{KEY}_link: {error}") from None
    parallel = table.optional_numbers("parallel")
    rows = _rows_for_link(table, link, notes) if names_links else range(len(table))
    for row in rows:
        groups[picked(table, row, chosen, parallel[row])].append(row)
    return groups


def _without_idle_chains(table: Table, spans: Spans, groups: RowsByChains) -> RowsByChains:
    """Keep only each group's chains that make key. Refuse a group with none, and two that share a hop."""
    kept: RowsByChains = {}
    logged_hops: set[int] = set()
    for chains, rows in groups.items():
        making_key = tuple(chain for chain in chains if spans.makes_key(chain))
        if not making_key:
            raise table.error(rows[0], "the link has no QKD devices. Name one that has.")
        hops = set(itertools.chain.from_iterable(making_key))
        if hops & logged_hops:
            raise table.error(rows[0], "other rows log a part or the whole of this link. Keep one series.")
        logged_hops |= hops
        kept[making_key] = rows
    return kept


def _rows_for_link(table: Table, link: tuple[str, ...], notes: list[str]) -> list[int]:
    """Return the rows to replay on `link`, from a log that names links itself.

    A log of one link is replayed whole, whatever it calls that link.
    """
    ends = zip(table.texts("from"), table.texts("to"), strict=True)
    pairs = [frozenset((source.casefold(), target.casefold())) for source, target in ends]
    wanted = frozenset(site.casefold() for site in link)
    if len(set(pairs)) == 1:
        wanted = pairs[0]
    rows = [row for row, pair in enumerate(pairs) if pair == wanted]
    if not rows:
        raise InputError(
            f"{KEY}_link: the log has several links, and not this one. Name one of them, or unset this key "
            "to replay them all."
        )
    notes.append(f"{table.where}: {len(rows)} of {len(table)} rows are replayed, on {KEY}_link.")
    return rows


def _refuse_several_series(table: Table, rows: list[int], times: np.ndarray) -> None:
    """Refuse `rows` that a column such as `device` parts into series that overlap in time.

    Series that follow each other, as when a device is replaced, can be one link's rates.
    """
    for name in filter(_SERIES.fullmatch, table.extra):
        labels = table.optional_texts(name)
        series = defaultdict(list)
        for row in rows:
            if labels[row]:
                series[labels[row]].append(times[row])
        periods = sorted((min(moments), max(moments)) for moments in series.values())
        if any(next_start < end for (_, end), (next_start, _) in itertools.pairwise(periods)):
            raise InputError(
                f"{table.where}: {table.header(name)!r} tells {len(series)} series apart "
                f"({some(series, 3):.100}), which would be mixed on one link. Keep the rows of one, or say "
                "whose they are in columns from, to and parallel."
            )


def _samples(
    times: np.ndarray, rates: np.ndarray, where: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times that have a reading, in order, and the mean rate at each."""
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
    return distinct, np.bincount(group, weights=rates[read]) / counts


def _intervals(
    times: np.ndarray, rates: np.ndarray, max_gap_s: float | None, gaps: str, where: str, notes: list[str]
) -> list[list[float]]:
    """Return the start, duration and rate of each interval of constant rate."""
    spacings = np.diff(times)
    # The lower median, so that one gap among three samples is still a gap.
    usual = np.quantile(spacings, 0.5, method="lower")
    longest = GAP_SPACINGS * usual if max_gap_s is None else max_gap_s
    hold = _in_ticks(np.minimum(usual, longest))  # how long a sample lasts before a gap, and at the end
    before_gap = np.flatnonzero(spacings > longest + 2 * TICK_S)  # the two ticks allow for rounding

    # Each gap becomes a sample of its own. NaN stands for the curve's rate, for which no event is needed.
    if gaps == "zero":
        gap_rate = 0.0
        treatment = "have no key"
    else:
        gap_rate = np.nan
        treatment = "have the curve's rate"
    starts = np.insert(times, before_gap + 1, times[before_gap] + hold)
    values = np.insert(rates, before_gap + 1, gap_rate)

    # Samples in a row that have the same rate make one interval.
    changes = np.append(True, values[1:] != values[:-1])
    starts = starts[changes]
    values = values[changes]
    end = times[-1] + hold
    durations = np.diff(starts, append=end)

    notes.append(f"{where}: the log covers {times[0]:.0f} s to {end:.0f} s; the curve applies outside that.")
    if len(before_gap):
        missing = (spacings[before_gap] - hold).sum()
        notes.append(
            f"{where}: gaps over {longest:g} s ({len(before_gap)}, {missing:.0f} s in all) {treatment}; "
            f"see {KEY}_gaps and {KEY}_max_gap_s."
        )
    replayed = ~np.isnan(values) & (durations > 0)
    return np.column_stack([starts, durations, values])[replayed].tolist()
