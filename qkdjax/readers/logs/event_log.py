"""Read a disturbance script, or an outage log with dates, as events to replay."""

from collections import defaultdict
from typing import Literal

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.inputs.columns import DB, SECONDS, Column, squash
from qkdjax.inputs.table import Table
from qkdjax.inputs.table_file import read_table
from qkdjax.inputs.text import Encoding, FilePath
from qkdjax.inputs.times import FARTHEST_S, has_times, read_durations, read_times, time_columns
from qkdjax.model.script import Replayed
from qkdjax.network.graph import Network
from qkdjax.readers.logs.spans import HopIndices, Spans, chains_by_row, link_columns

Kind = Literal["cut", "outage", "loss_step"]

KEY = "disturbances.file"
STEP_DB = 1_000.0  # the largest loss step
_AGREEMENT_S = 60  # by how much a row's end and duration may differ without a note
# The words for each kind of event.
KINDS: dict[Kind, tuple[str, ...]] = {
    "cut": ("cut", "fibre cut", "fiber cut", "cable cut", "break", "fibre break", "fiber break"),
    "outage": ("outage", "key outage", "key rate outage", "maintenance", "down", "failure", "fault"),
    "loss_step": ("loss step", "loss", "attenuation", "degradation"),
}
_STARTS = ("start time", "started", "started at", "start datetime", "begin", "outage start")
_ENDS = ("end time", "ended", "ended at", "end datetime", "stop", "finish", "outage end", "restored")
COLUMNS = (
    Column("kind", ("event type", "type", "event"), required=False),
    *link_columns(required=True),
    *time_columns("start", (*_STARTS, "timestamp", "time"), ("start date", "date")),
    *time_columns("end", _ENDS, ("end date",)),
    Column("duration", ("downtime", "outage duration"), required=False, number=True, units=SECONDS),
    Column("loss", ("added loss", "extra loss", "attenuation"), required=False, number=True, units=DB),
)


def read_disturbances(
    path: FilePath,
    network: Network,
    *,
    origin: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> tuple[list[Replayed], list[str]]:
    """Return the events in the file, in its order, and the notes on how it was read.

    An event strikes every parallel link between its sites. On a chain of trusted nodes it strikes
    the longest hop: the chain delivers the rate of its slowest.
    """
    table = read_table(
        path, COLUMNS, key=KEY, encoding=Encoding("disturbances.encoding", encoding), allow_empty=True
    )
    if not has_times(table, "start"):
        raise InputError(f"{table.where} has no column start_s. Add it, or a column start with dates.")
    if "duration" not in table and not has_times(table, "end"):
        raise InputError(f"{table.where} has no column duration_s. Add it, or a column end.")
    if not table:
        return [], [*table.notes, f"{table.where} lists no events."]
    (starts, ends), notes = read_times(
        table, ("start", "end"), origin=origin, date_order=date_order, from_midnight=True
    )
    kinds = _kinds(table, notes)
    spans = Spans(network)
    stated_durations = read_durations(table, "duration")
    stated_losses = table.optional_numbers("loss")

    events: list[Replayed] = []
    lines_by_remark: dict[str, list[int]] = defaultdict(list)
    for row, chains in enumerate(chains_by_row(table, spans)):
        start = starts[row] or 0.0
        duration = _duration(table, row, start, ends[row], stated_durations[row])
        loss = 0.0
        if kinds[row] == "loss_step":
            loss = _loss(table, row, stated_losses[row])
        struck = [chain for chain in chains if spans.makes_key(chain)]
        ignores_loss = bool(stated_losses[row]) and not loss
        for remark in _remarks(struck, start, duration, stated_durations[row], ignores_loss):
            lines_by_remark[remark].append(table.lines[row])
        if duration > 0:
            for chain in struck:
                events.append(Replayed(kinds[row], spans.longest_hop(chain), start, duration, loss))
        if len(events) > limits.REPLAYED_EVENTS:
            raise table.error(row, f"this passes the limit of {limits.REPLAYED_EVENTS:,} events. Keep fewer.")
    notes += [f"{table.where}, row {some(lines)}: {remark}." for remark, lines in lines_by_remark.items()]
    return events, table.notes + table.unused_notes() + notes


def _remarks(
    struck: list[HopIndices], start: float, duration: float, stated_duration: float | None, ignores_loss: bool
) -> list[str]:
    """Return what the user should know of how one row is replayed on the `struck` chains."""
    remarks = []
    if stated_duration and abs(stated_duration - duration) > _AGREEMENT_S:
        remarks.append("end and duration disagree, and the end is used")
    if len(struck) > 1:
        remarks.append("the event strikes all the parallel links; a column parallel picks one")
    if any(len(chain) > 1 for chain in struck):
        remarks.append("the event strikes the longest hop between trusted nodes")
    if ignores_loss:
        remarks.append("the loss is ignored, as only a loss_step has one")
    if not struck:
        remarks.append("skipped, as the link has no QKD devices")
    if duration == 0:
        remarks.append("skipped, as the event lasts no time")
    elif start + duration <= 0:
        remarks.append("the event is over before time 0")
    return remarks


def _kinds(table: Table, notes: list[str]) -> list[Kind]:
    """Return the kind of each row's event."""
    if "kind" not in table:
        if any(table.optional_numbers("loss")):
            raise InputError(f"{table.where} has losses but no column kind. Add it: {', '.join(KINDS)}.")
        notes.append(f"{table.where} has no column kind, so every row is an outage.")
        return ["outage"] * len(table)
    kind_of_word: dict[str, Kind] = {}
    for kind, words in KINDS.items():
        for word in words:
            kind_of_word[squash(word)] = kind
    # A long log has few distinct cells, so each is looked up once.
    cells = table.texts("kind")
    kind_of_cell = {}
    for cell in dict.fromkeys(cells):
        if squash(cell) not in kind_of_word:
            raise table.error(cells.index(cell), f"unknown kind {cell!r:.40}. {suggest(cell[:40], KINDS)}")
        kind_of_cell[cell] = kind_of_word[squash(cell)]
    return [kind_of_cell[cell] for cell in cells]


def _duration(table: Table, row: int, start: float, end: float | None, stated: float | None) -> float:
    """Return the seconds that a row's event lasts: up to its `end` if it has one, and else as `stated`."""
    duration = stated if end is None else end - start
    if duration is None:
        raise table.error(row, "the event has no end or duration. Give one; it may reach past the run.")
    if duration < 0:
        raise table.error(row, f"the event ends {-duration:g} s before it starts. Correct its times.")
    if duration > FARTHEST_S:
        raise table.error(row, "the event lasts over a century. Check its duration and the unit.")
    return duration


def _loss(table: Table, row: int, loss: float | None) -> float:
    """Check and return the dB that a row's loss step adds."""
    if loss is None or not 0 <= loss <= STEP_DB:
        raise table.error(row, f"a loss_step needs the added loss. Give loss_db from 0 to {STEP_DB:g}.")
    return loss
