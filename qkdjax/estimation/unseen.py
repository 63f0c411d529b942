"""The allowance for outages that are too rare for any seed to have seen."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from qkdjax.estimation.figures import Figures
from qkdjax.estimation.points import Points
from qkdjax.model.settings import HOUR
from qkdjax.study import Study


def unseen_share(
    study: Study,
    seeds: int,
    peers: ArrayLike = 1,
    points: Points | None = None,
    shares: Figures | None = None,
) -> Float[np.ndarray, "..."]:
    """The share of time that outages could fill without any seed seeing one, as a mean over `peers` sites.

    By the rule of three, that is three episodes, each as long as the longest kind of disturbance and at
    least an hour, and each at a link's two ends. One seed resolves nothing; a study without chance is exact.
    With `run.rare_events` an episode counts for no more than those that made up the simulated `shares`.
    """
    run = study.settings.run
    events = [study.sampler.events]
    if points is not None:
        events = [
            points.events(i) for i in points.simulated[np.unique(points.timelines, return_index=True)[1]]
        ]
    longest = max(map(study.sampler.longest_episode_s, events))
    episode = min(max(longest, HOUR) / (run.end_s - run.warmup_s), 1.0)
    if not (longest or study.params.traffic.noisy):
        return np.zeros(np.shape(peers))
    if seeds < 2 or 3 * episode >= seeds:
        return np.ones(np.shape(peers))
    if run.rare_events and shares is not None:
        episode = min(episode, seeds * _weighted_episode(shares))
    return 3 * episode / seeds * np.minimum(1, 2 / np.asarray(peers))


def _weighted_episode(shares: Figures) -> float:
    """What one typical outage adds to the rarest share that was seen, at the pool where that is most.

    If n equal outages make up a share u, its variance is u²/n, and so each is the variance over u.
    """
    seen = shares.estimate > 0
    each = (shares.variance() / np.where(seen, shares.estimate, np.inf)).max(axis=1)
    return float(each[each > 0].min(initial=np.inf))


def peers(study: Study) -> Float[np.ndarray, "site reach"]:
    """For each site, how many sites its rarest class is averaged over.

    With pairwise keys, an episode on the busiest link hits more sites than two, so they count for fewer.
    """
    topology = study.topology
    has = np.asarray(topology.traffic) > 0
    count = np.where(has, has.sum(axis=0, keepdims=True), len(has)).min(axis=1, keepdims=True)
    if topology.relaying is None:
        return count
    users = np.zeros((topology.pools, 2))
    np.add.at(users, topology.draw_pool, topology.draw_share)
    return count * 2 / np.maximum(users.max(axis=0, keepdims=True), 2)
