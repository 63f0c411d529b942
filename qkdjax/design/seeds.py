"""The seeds of a search, and those that will judge its result."""

from typing import Any

from qkdjax.core import limits
from qkdjax.estimation.unseen import sla_allowance
from qkdjax.study import Study

# A family of scripts is picked by flipping one bit of `run.seed`.
SEARCH = 1 << 40
VALIDATION = 1 << 41

_UNSEEN_SHARE = 0.4  # of the strictest SLA's limit, which the allowance for unseen outages may take
_MOST_DOUBLINGS = 4


def family(study: Study, bit: int, seeds: int) -> dict[str, Any]:
    """Return the keys that give the event solver this many scripts, which the `study` itself never meets."""
    return {"solver": "event", "run.seeds": seeds, "run.seed": study.settings.run.seed ^ bit}


def enough_to_judge(study: Study) -> int:
    """Return `run.seeds` or, if that is not given, enough seeds to show the strictest SLA met.

    Long events need more seeds than usual, since an interval allows for three that no seed had.
    """
    seeds = study.seeds
    if study.settings.run.seeds is not None or study.settings.run.rare_events:
        return seeds
    allowed = study.params.traffic.allowed
    room = _UNSEEN_SHARE * allowed[allowed > 0].min(initial=1)  # no number of seeds shows a target of 1 met
    for _ in range(_MOST_DOUBLINGS):
        if sla_allowance(study, seeds) > room:
            seeds *= 2
    return min(seeds, limits.SEEDS)
