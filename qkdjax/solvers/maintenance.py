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
_ONE_SEED_IN = 16
_FEWEST_SEEDS = 32


def differences(seeds: int, events: Events) -> tuple[Term, ...]:
    """Return the four nudged terms for a run of `seeds` seeds, or none if it surely has no maintenance."""
    is_known = not isinstance(events, jax.core.Tracer)
    if is_known and events[RATE, MAINTENANCE] == 0:
        return ()
    nudged_seeds = min(seeds, max(seeds // _ONE_SEED_IN, _FEWEST_SEEDS))
    _, kinds = events.shape
    terms = []
    for row, step in _STEPS.items():
        terms.append(Term(event.kernel, nudged_seeds, nudge=Nudge(row, MAINTENANCE, step, kinds)))
        terms.append(Term(event.kernel, nudged_seeds, nudge=Nudge(row, MAINTENANCE, -step, kinds)))
    return tuple(terms)
