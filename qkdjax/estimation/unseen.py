"""The allowance for outages that are too rare for any seed to have seen."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from qkdjax.estimation.figures import Figures
from qkdjax.estimation.points import Points
from qkdjax.model.settings import HOUR
from qkdjax.study import Study


def unseen_share(
    study: Study, seeds: int, peers: ArrayLike, points: Points, shares: Figures | None = None
) -> Float[np.ndarray, "simulation ..."]:
    """The share of time that outages could fill without any seed seeing one, as a mean over `peers` sites.

    By the rule of three, that is three episodes, each as long as the longest kind of disturbance and at
    least an hour, and each at a link's two ends. One seed resolves nothing; a study without chance is exact.
    With `run.rare_events` an episode counts for no more than those that made up the simulated `shares`.
    """
    run = study.settings.run
    drawn = points.simulated[np.unique(points.timelines, return_index=True)[1]]
    longest = np.array([study.sampler.longest_episode_s(points.events(i)) for i in drawn])[points.timelines]
    episode = np.minimum(np.maximum(longest, HOUR) / (run.end_s - run.warmup_s), 1.0)
    is_exact = (longest == 0) & (not study.params.traffic.noisy)
    resolves_nothing = (seeds < 2) | (3 * episode >= seeds)
    if run.rare_events and shares is not None:
        episode = np.minimum(episode, seeds * _weighted_episode(shares)[: len(episode)])
    share = np.multiply.outer(3 * episode / seeds, np.minimum(1, 2 / np.asarray(peers)))
    share[resolves_nothing], share[is_exact] = 1, 0
    return share


def too_few_seeds(study: Study, seeds: int) -> str | None:
    """A warning, if this allowance alone may keep an SLA undecided."""
    limit, worst = study.params.traffic.allowed.min(), study.params.sla.scope == "worst"
    (unseen,) = unseen_share(study, seeds, 1 if worst else len(study.sites), Points(study.params, {}))
    if study.settings.run.rare_events or not unseen > limit / 2 > 0:
        return None
    return (
        f"{seeds:,} seeds could all miss outages worth an unavailability of {unseen:.2g}, against a limit of "
        f"{limit:.2g}. Raise run.seeds to {np.ceil(2 * seeds * unseen / limit):,.0f} or more, or try "
        "run.rare_events=true."
    )


def _weighted_episode(shares: Figures) -> Float[np.ndarray, " simulation"]:
    """What one typical outage adds to the rarest share that was seen, at the pool where that is most.

    If n equal outages make up a share u, its variance is u²/n, and so each is the variance over u.
    """
    seen = shares.estimate > 0
    each = (shares.variance() / np.where(seen, shares.estimate, np.inf)).max(axis=1)
    return np.where(each > 0, each, np.inf).min(axis=(1, 2))


def peers(study: Study) -> Float[np.ndarray, "site reach"]:
    """For each site, how many sites its rarest class is averaged over.

    With pairwise keys, an episode on the busiest link hits more sites than two, so they count for fewer.
    """
    topology = study.topology
    has = np.asarray(topology.traffic) > 0
    count = np.where(has, has.sum(axis=0, keepdims=True), len(has)).min(axis=1, keepdims=True)
    return count * 2 / topology.spending.sites_hit(topology)
