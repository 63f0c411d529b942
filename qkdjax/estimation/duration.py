"""Roughly how long a simulation will take, from its size alone, before any of it is compiled."""

from qkdjax.core.result import LONG_S
from qkdjax.study import Study

# Work done in a second on the two cores of docs/solvers.md. The step solver skips uneventful time,
# of which a starved pool has none.
_EVENTS, _POOL_SECONDS, _STARVED_POOL_SECONDS = 6e6, 1e10, 8e7
_FURTHER_POINT = 0.2  # of the cost of the first, with which it shares the timelines
_GRADIENTS = 1.6
_STUDY_S, _ROUTED_LINK_S = 0.04, 4e-4  # to set a related study up, and to route key over each of its links


def layout_seconds(study: Study) -> float:
    """For choosing the routes and the trusted nodes of one more point."""
    return _STUDY_S + _ROUTED_LINK_S * study.settings.keys.routed_chains(study.chains)


def expected_seconds(study: Study, points: int = 1, *, gradients: bool = False, times: int = 1) -> float:
    """For `times` simulations of `points` each. A clock that stops the run is not allowed for."""
    stepped = sum(term.seeds for term in study.terms if term.steps)
    events = sum(term.seeds for term in study.terms if not term.steps) * study.chunks.segments_per_seed
    pools, run_s = len(study.pools), study.settings.run.end_s

    def seconds(starved: int) -> float:
        healthy = stepped * run_s * (pools - starved) / _POOL_SECONDS
        shared = events / _EVENTS + stepped * run_s * starved / _STARVED_POOL_SECONDS
        # Points step together, so each skips only what all of them can.
        once = shared * (1 + _FURTHER_POINT * (points - 1)) + healthy * points
        return once * times * (_GRADIENTS if gradients else 1)

    if not stepped or seconds(pools) < LONG_S:
        return seconds(0)
    from qkdjax.estimation.screen import Screen  # pandas is slow to import

    return seconds(int((Screen(study).pools["margin_bps"] < 0).sum()))
