"""Say how much of a replayed file the run does not count, and how to count it."""

import math
from collections.abc import Sequence

from qkdjax.model.script import Replayed
from qkdjax.model.settings import DAY, HOUR, Run


def report_uncounted(
    key: str, events: Sequence[Replayed], run: Run, notes: list[str], warnings: list[str]
) -> None:
    """Add a warning if most intervals of the file `key` are not counted, and a note if some are not."""
    early = [event for event in events if event.start_s + event.duration_s <= run.warmup_s]
    late = [event for event in events if event.start_s >= run.end_s]
    missed = len(early) + len(late)
    if missed == 0:
        return
    places = []
    fixes = []
    if early:
        places.append("before the warm-up ends")
        fixes.append(_fix_for_early(min(event.start_s for event in early), run))
    if late:
        last_s = max(event.start_s + event.duration_s for event in late)
        places.append("after the run")
        fixes.append(f"set run.days={math.ceil(last_s / DAY)}")

    finding = f"{key} is counted in part"
    if missed == len(events):
        finding = f"{key} has no effect on the figures"
    share = f"{missed:,} of its {len(events):,} intervals lie {' or '.join(places)}"
    message = f"{finding}: {share}. To count them, {'; and '.join(fixes)}."
    if 2 * missed > len(events):
        warnings.append(message)
    else:
        notes.append(message)


def _fix_for_early(first_s: float, run: Run) -> str:
    """Say how to count an event that starts at `first_s`, before the warm-up ends."""
    hours = math.ceil((run.warmup_s - first_s) / HOUR)
    move = f"move the times {hours:,} h later (for dates, set disturbances.origin that much earlier)"
    if first_s < 0:  # no warm-up is short enough
        return move
    return f"set run.warmup_hours={math.floor(first_s / HOUR)}, or {move}"
