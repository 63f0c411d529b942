"""Say how much of a replayed file the run does not count, and how to count it."""

import math
from collections.abc import Sequence

from qkdjax.model.script import Replayed
from qkdjax.model.settings import DAY, HOUR, Run


def report_uncounted(
    key: str, events: Sequence[Replayed], run: Run, notes: list[str], warnings: list[str]
) -> None:
    """Add a warning if most of the file's intervals are not counted, and a note if some are not."""
    early = [event for event in events if event.start_s + event.duration_s <= run.warmup_s]
    late = [event for event in events if event.start_s >= run.end_s]
    if not early and not late:
        return
    places, fixes = [], []
    if early:
        first_s = min(event.start_s for event in early)
        places.append("before the warm-up ends")
        hours = math.ceil((run.warmup_s - first_s) / HOUR)
        fix = f"move the times {hours:,} h later (for dates, set disturbances.origin that much earlier)"
        fixes.append(f"set run.warmup_hours={math.floor(first_s / HOUR)}, or {fix}" if first_s >= 0 else fix)
    if late:
        last_s = max(event.start_s + event.duration_s for event in late)
        places.append("after the run")
        fixes.append(f"set run.days={math.ceil(last_s / DAY)}")
    missed = len(early) + len(late)
    share = f"{missed:,} of its {len(events):,} intervals lie {' or '.join(places)}"
    finding = f"{key} has no effect on the figures" if missed == len(events) else f"{key} is counted in part"
    said = warnings if 2 * missed > len(events) else notes
    said.append(f"{finding}: {share}. To count them, {'; and '.join(fixes)}.")
