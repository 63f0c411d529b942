"""The derivatives in the rate and the length of maintenance windows, by central differences.

The windows are evenly spaced and equally long, so they have no likelihood to differentiate. Instead the
event solver runs a sixteenth of the seeds again, with each of the two a little higher and a little lower.
"""

import jax

from qkdjax.model.events import DURATION, MAINTENANCE, RATE, Events
from qkdjax.solvers import event
from qkdjax.solvers.base import Nudge, Term

# Outages grow in proportion to the rate, so its step can be long, which lowers the noise.
_STEPS = {RATE: 0.25, DURATION: 0.05}
_SHARE_OF_SEEDS, _FEWEST_SEEDS = 16, 32


def differences(seeds: int, events: Events) -> tuple[Term, ...]:
    if not isinstance(events, jax.core.Tracer) and events[RATE, MAINTENANCE] == 0:
        return ()
    seeds = min(seeds, max(seeds // _SHARE_OF_SEEDS, _FEWEST_SEEDS))
    nudges = (Nudge(row, MAINTENANCE, sign * step) for row, step in _STEPS.items() for sign in (1, -1))
    return tuple(Term(event.kernel, seeds, nudge=nudge) for nudge in nudges)
