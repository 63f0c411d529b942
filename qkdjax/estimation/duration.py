"""Forecast roughly how long a simulation will take, from its size alone, before any of it is compiled."""

from qkdjax.core.result import LONG_S
from qkdjax.study import Study

# The work done in a second by two cores of a 2.0 GHz Xeon. That is a slow machine, so forecasts err long.
_SEGMENTS_PER_S = 6e6  # by the event solver
_POOL_SECONDS_PER_S = 1e10  # by the step solver, which skips uneventful time
_STARVED_POOL_SECONDS_PER_S = 8e7  # the same for a starved pool, which has no such time

_FURTHER_POINT = 0.2  # its cost, as a share of that of the first point, with which it shares the timelines
_GRADIENTS = 1.6  # the cost of a run with them, as a multiple of one without
_STUDY_S = 0.04  # to set a related study up
_ROUTED_CHAIN_S = 4e-4  # to route key over one of its chains


def layout_seconds(study: Study) -> float:
    """Return roughly how long it takes to choose the routes and the trusted nodes of one more point."""
    return _STUDY_S + _ROUTED_CHAIN_S * study.settings.keys.routed_chains(study.chains)


def expected_seconds(study: Study, points: int = 1, *, gradients: bool = False, times: int = 1) -> float:
    """Return roughly how long it takes to simulate this many `points` together, this many `times`.

    It does not allow for a time budget that stops the run.
    """
    gradient_factor = _GRADIENTS if gradients else 1

    def seconds(starved: int) -> float:
        return _run_seconds(study, points, starved) * times * gradient_factor

    # Counting the starved pools takes time itself. It matters only if they could make the run a long one.
    is_stepped = any(term.steps for term in study.terms)
    if not is_stepped or seconds(starved=len(study.pools)) < LONG_S:
        return seconds(starved=0)
    return seconds(starved=_starved_pools(study))


def _run_seconds(study: Study, points: int, starved: int) -> float:
    """Return the time of one run of `points` without gradients, if this many pools are `starved`."""
    event_seeds = sum(term.seeds for term in study.terms if not term.steps)
    stepped_seeds = sum(term.seeds for term in study.terms if term.steps)
    seconds_per_pool = stepped_seeds * study.settings.run.end_s

    event_s = event_seeds * study.chunks.segments_per_seed / _SEGMENTS_PER_S
    starved_s = seconds_per_pool * starved / _STARVED_POOL_SECONDS_PER_S
    healthy_s = seconds_per_pool * (len(study.pools) - starved) / _POOL_SECONDS_PER_S
    # Points step together, so each skips only what all of them can, and a healthy pool costs each in full.
    return (event_s + starved_s) * (1 + _FURTHER_POINT * (points - 1)) + healthy_s * points


def _starved_pools(study: Study) -> int:
    """Count the pools whose supply is below their demand."""
    from qkdjax.estimation.screen import Screen  # pandas is slow to import

    margins = Screen(study).pools["margin_bps"]
    return int((margins < 0).sum())
