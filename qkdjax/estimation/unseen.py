"""The allowance for outages that are too rare for any seed to have seen.

If no seed has an outage, the groups have no spread, and the interval would claim that there are none. By the
*rule of three*, something that n trials never showed may still, at 95% confidence, happen 3 times in n.
So every interval of a value also covers three more episodes of outage.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from qkdjax.estimation.figures import Figures
from qkdjax.estimation.points import Points, first_places
from qkdjax.model.settings import HOUR
from qkdjax.study import Study

_EPISODES = 3
_SITES_HIT = 2  # an episode stops the sites at both ends of a link


def unseen_share(
    study: Study, seeds: int, peers: ArrayLike, points: Points, shares: Figures | None = None
) -> Float[np.ndarray, "simulation ..."]:
    """Return the share of time that outages could fill without any of the `seeds` seeing one.

    The share is a mean over `peers` sites, and has the axes of `peers` after that of the simulations.
    Each episode is as long as the longest kind of disturbance, and at least an hour. With `run.rare_events`
    it counts for no more than those that made up the simulated `shares`.

    The result is 1 where the seeds are too few to rule anything out, and 0 for a study without chance.
    """
    run = study.settings.run
    longest_s = _longest_episode_s(study, points)
    episode = np.minimum(np.maximum(longest_s, HOUR) / (run.end_s - run.warmup_s), 1.0)  # as a share of a run
    is_exact = (longest_s == 0) & (not study.params.traffic.noisy)
    resolves_nothing = (seeds < 2) | (_EPISODES * episode >= seeds)
    if run.rare_events and shares is not None:
        weighted = _weighted_episode(shares)[: len(episode)]  # without the padded simulations
        episode = np.minimum(episode, seeds * weighted)

    share_of_peers_hit = np.minimum(1, _SITES_HIT / np.asarray(peers))
    share = np.multiply.outer(_EPISODES * episode / seeds, share_of_peers_hit)
    share[resolves_nothing] = 1
    share[is_exact] = 0
    return share


def peers(study: Study) -> Float[np.ndarray, "site reach"]:
    """Return for each site the number of sites over which its rarest class is averaged.

    With pairwise keys, an episode on the busiest link hits more sites than two, so they count for fewer.
    """
    topology = study.topology
    has_class = np.asarray(topology.traffic) > 0  # site, class
    sites_with_class = has_class.sum(axis=0, keepdims=True)
    all_sites = len(has_class)  # stands in for a class that the site lacks, which then is not its rarest
    fewest = np.where(has_class, sites_with_class, all_sites).min(axis=1, keepdims=True)
    return fewest * _SITES_HIT / topology.spending.sites_hit(topology)


def sla_allowance(study: Study, seeds: int) -> float:
    """Return what unseen outages add to the unavailability by which an SLA is judged, on so many seeds."""
    averaged_sites = 1 if study.params.sla.scope == "worst" else len(study.sites)
    (unseen,) = unseen_share(study, seeds, averaged_sites, Points(study.params, {}))
    return float(unseen)


def too_few_seeds(study: Study, seeds: int) -> str | None:
    """Return a warning if this allowance alone may keep an SLA undecided.

    That is taken to be so if it is more than half of the unavailability that the strictest SLA allows.
    """
    allowed = study.params.traffic.allowed.min()
    unseen = sla_allowance(study, seeds)
    is_too_large = allowed > 0 and unseen > allowed / 2
    if study.settings.run.rare_events or not is_too_large:
        return None
    enough = np.ceil(2 * seeds * unseen / allowed)
    return (
        f"{seeds:,} seeds could all miss outages worth an unavailability of {unseen:.2g}, against a limit of "
        f"{allowed:.2g}. Raise run.seeds to {enough:,.0f} or more, or try run.rare_events=true."
    )


def _longest_episode_s(study: Study, points: Points) -> Float[np.ndarray, " simulation"]:
    """Return how long the longest kind of event lasts in each simulation, or 0 if it has no random events."""
    one_for_each_timeline = points.simulated[first_places(points.timelines)]
    by_timeline = [study.sampler.longest_episode_s(points.events(point)) for point in one_for_each_timeline]
    return np.array(by_timeline)[points.timelines]


def _weighted_episode(shares: Figures) -> Float[np.ndarray, " simulation"]:
    """Return what one typical outage adds to the rarest share that was seen, at the pool where that is most.

    If n equal outages make up a share u, its variance is u²/n, and so each is the variance over u. The
    result is infinite if no outage was seen.
    """
    was_seen = shares.estimate > 0
    by_pool = shares.variance() / np.where(was_seen, shares.estimate, np.inf)
    by_share = by_pool.max(axis=1)  # simulation, share, keyed
    return np.where(by_share > 0, by_share, np.inf).min(axis=(1, 2))
