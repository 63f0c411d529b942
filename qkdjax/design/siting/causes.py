"""Why a plan misses an SLA. A limit is blamed only where a simulation shows that lifting it helps."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from qkdjax.core.result import Monitor
from qkdjax.design.clock import Clock
from qkdjax.design.options import Options
from qkdjax.design.siting.aim import Aim
from qkdjax.design.siting.appraisal import Appraisal
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.search import Search

_MORE_PAIRS = 4  # times as many
_MORE_TRUSTED = 5
_AMPLE_BITS = 1e12


class Remedy(NamedTuple):
    """A network with one `limit` lifted, which meets SLAs that the plan misses."""

    limit: str  # "budget", "capacity" or "storage"
    mended: Bool[np.ndarray, "site class"]
    is_whole: bool  # its sites then miss no SLA at all
    needs: dict[str, float]  # the value that it needs of each option whose own is too low
    added_npv: float
    network: Appraisal  # among the plan's own candidates, if it needs nothing


def failing(candidates: Candidates, appraisal: Appraisal) -> Bool[np.ndarray, "site class"]:
    """Mark the traffic that needs QKD, and does not get it or misses its SLA with it."""
    return candidates.needed & (appraisal.missed | ~appraisal.structure.protected)


def remedies(
    candidates: Candidates, plan: Appraisal, unbudgeted: Appraisal, monitor: Monitor, clock: Clock
) -> Iterator[Remedy]:
    """Lift the budget, and then each other limit as well, and yield those that mend something."""
    fails = failing(candidates, plan)
    fails_unbudgeted = failing(candidates, unbudgeted)
    if (fails & ~fails_unbudgeted).any():
        yield _remedy("budget", candidates, unbudgeted, fails, plan, candidates)

    fails &= fails_unbudgeted
    for limit, lifted_options in _lifted(candidates.options).items():
        if not fails.any() or clock.stops("the search for the causes"):
            return
        lifted = Candidates(candidates.study, lifted_options, candidates.judging_seeds)
        starts = _starts(lifted, lifted.same_as(unbudgeted.structure, candidates))
        found = Search(lifted, Aim(), monitor, clock).best(starts)
        if (fails & ~failing(lifted, found)).any():
            yield _remedy(limit, lifted, found, fails, plan, candidates)


def _remedy(
    limit: str, lifted: Candidates, found: Appraisal, fails: np.ndarray, plan: Appraisal, own: Candidates
) -> Remedy:
    """Describe what a network that was `found` among the `lifted` candidates does for what `fails`."""
    still_fails = failing(lifted, found)
    mended = fails & ~still_fails
    is_whole = not still_fails[mended.any(axis=1)].any()
    needs = _needs(lifted, found, own)
    if not needs:
        found = found._replace(structure=own.same_as(found.structure, lifted))
    if list(needs) == ["budget"]:
        limit = "budget"
    return Remedy(limit, mended, is_whole, needs, found.npv - plan.npv, found)


def causes(candidates: Candidates, plan: Structure, found: list[Remedy]) -> np.ndarray:
    """Return by site and class why an SLA would be missed there, or "" where the simulation must tell."""
    cause = np.full(candidates.has.shape, "", object)
    on_pqc = ~plan.protected
    cause[on_pqc] = "out_of_reach"
    allowed = candidates.bare.params.traffic.allowed
    cause[on_pqc & (candidates.worth.best_on_qkd > allowed)] = "managers"
    cause[on_pqc & (candidates.worth.on_qkd > allowed)] = "delay"
    for remedy in reversed(found):
        # Where storage would help protected traffic, the simulation tells whether it runs dry or low.
        if remedy.limit == "storage":
            cause[remedy.mended & on_pqc] = "unserved"
        else:
            cause[remedy.mended] = remedy.limit
    cause[on_pqc & candidates.needed & ~candidates.within_reach(candidates.live)] = "no_path"
    return cause


def _lifted(options: Options) -> dict[str, Options]:
    """Return the options with each limit lifted, for a search that only mends."""
    only_mending = dataclasses.replace(options, budget=None, sketches=0, trusted_trials=2)
    more_devices = dataclasses.replace(
        only_mending,
        max_pairs=_MORE_PAIRS * options.max_pairs,
        max_trusted=options.max_trusted + _MORE_TRUSTED,
    )
    more_storage = dataclasses.replace(
        only_mending,
        max_key_age_hours=None,
        b_min=(options.b_min[0], max(options.b_min[1], _AMPLE_BITS)),
        b_max=(options.b_max[0], max(options.b_max[1], _AMPLE_BITS)),
    )
    return {"capacity": more_devices, "storage": more_storage}


def _starts(candidates: Candidates, plan: Structure) -> dict[str, Structure]:
    """Return the plan, and the plan with all needed traffic and any further links that this takes."""
    used = candidates.by_run(plan.chains) > 0
    is_unreached = (candidates.needed & ~candidates.within_reach(used)).any(axis=1)
    is_added = candidates.live & ~used & is_unreached[candidates.graph.site_ends].any(axis=1)
    chains = plan.chains.copy()
    chains[candidates.usual_kind[is_added]] = 1
    everything = candidates.nearest_allowed(Structure(chains, plan.protected | candidates.needed))
    return {"the plan": plan, "all needed traffic": everything}


def _needs(lifted: Candidates, found: Appraisal, own: Candidates) -> dict[str, float]:
    """Return what a network takes of each option, where that is more than the plan's `own` allow."""
    options = own.options
    new_chains = found.structure.chains - lifted.least
    has_new = lifted.by_run(new_chains) > 0
    taken_and_allowed = {
        "max_pairs": (lifted.by_run(found.structure.chains)[has_new].max(initial=0), options.max_pairs),
        "max_trusted": (lifted.trusted[new_chains > 0].max(initial=0), options.max_trusted),
        "budget": (found.capital, np.inf if options.budget is None else options.budget),
    }
    if lifted.options.b_max != options.b_max or lifted.options.max_key_age_hours != options.max_key_age_hours:
        taken_and_allowed |= {
            "b_min": (found.buffers.b_min.max(), options.b_min[1]),
            "b_max": (found.buffers.b_max.max(), options.b_max[1]),
            "max_key_age_hours": (found.key_age_hours, options.max_key_age_hours or np.inf),
        }
    return {name: math.ceil(taken) for name, (taken, allowed) in taken_and_allowed.items() if taken > allowed}
