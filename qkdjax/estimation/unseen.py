"""The allowance for outages that are too rare for any seed to have seen."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from qkdjax.estimation.figures import Figures
from qkdjax.model.settings import HOUR
from qkdjax.study import Study


def unseen_share(study: Study, seeds: int, peers: ArrayLike = 1) -> Float[np.ndarray, "..."]:
    """The share of time that outages could fill without any seed seeing one, as a mean over `peers` sites.

    By the rule of three, that is three episodes, each as long as the longest kind of disturbance and at
    least an hour, and each at a link's two ends. One seed resolves nothing; a study without chance is exact.
    """
    run = study.settings.run
    episode = min(max(study.sampler.longest_episode_s, HOUR) / (run.end_s - run.warmup_s), 1.0)
    if not study.is_random:
        return np.zeros(np.shape(peers))
    if seeds < 2 or 3 * episode >= seeds:
        return np.ones(np.shape(peers))
    return 3 * episode / seeds * np.minimum(1, 2 / np.asarray(peers))


def class_peers(study: Study) -> np.ndarray:
    """For each site, how many sites its rarest class is averaged over."""
    has = np.asarray(study.topology.traffic) > 0
    return np.where(has, has.sum(axis=0, keepdims=True), len(has)).min(axis=1)


def allowing_for_unseen(shares: Figures, allowance: Float[np.ndarray, "*site"]) -> Figures:
    """`shares`, whose last axes are (site, share, keyed), with the extremes that `allowance` leaves open."""
    allowance = allowance[..., None, None]
    return shares.with_unseen(
        np.where(allowance < 1, shares.estimate, 0), np.where(allowance < 1, shares.estimate + allowance, 1)
    )
