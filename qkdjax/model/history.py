"""What a network has been through when the run begins, as arrays that no differentiable parameter changes.

`model.long_run` turns this into each pool's mean supply, and the level at which it begins.
"""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from qkdjax.core.declare import Real
from qkdjax.model.events import Kind, lossy
from qkdjax.model.replay import Replay
from qkdjax.model.settings import HOUR, Run


class History(eqx.Module):
    """What disturbs each chain and loads each pool in the long run.

    Every year is priced like the window after the warm-up, so the years before the run are like it too.
    """

    sources: Float[np.ndarray | Array, "chain kind"]  # how many sources of random events a chain has
    source_size: Float[np.ndarray | Array, "chain kind"]  # their mean size; see `sampling.sources.Sources`
    condition_share: Float[np.ndarray | Array, " condition"]  # of the window, with no replayed outage
    mean_load: Real  # the load profile's mean over the window
    run_s: Real  # the length of the run, with its warm-up
    in_service: Real  # 1 if the buffers have served before the run, and 0 if they start full
    lossy_kinds: int = eqx.field(static=True)  # how many kinds of event add loss

    @classmethod
    def of(
        cls,
        source_chain: Int[np.ndarray, " source"],
        source_kind: Int[np.ndarray, " source"],
        source_size: Float[np.ndarray, " source"],
        *,
        kinds: list[Kind],
        chains: int,
        conditions: int,
        replay: Replay,
        load: Float[np.ndarray, " hour"] | None,
        run: Run,
    ) -> Self:
        """Sum up the chains' sources of random events, the replayed events and the load profile.

        `chains` and `conditions` are counts, and `load` is None if the profile is flat.
        """
        place = (source_chain, source_kind)
        count = np.zeros((chains, len(kinds)))
        size = np.zeros_like(count)
        np.add.at(count, place, 1)
        np.add.at(size, place, source_size)
        return cls(
            sources=count,
            source_size=size / np.maximum(count, 1),
            condition_share=_condition_shares(replay, chains, conditions, run),
            mean_load=1.0 if load is None else _mean_load(load, run),
            run_s=float(run.end_s),
            in_service=float(run.start == "steady"),
            lossy_kinds=len(lossy(kinds)),
        )


def _condition_shares(replay: Replay, chains: int, conditions: int, run: Run) -> np.ndarray:
    """Return the share of the window that each condition lasts.

    A chain's shares fall short of 1 by its replayed outages.
    """
    # A change holds until the next one in the list, if that is of the same chain.
    chain = replay.chain[:-1]
    next_chain = replay.chain[1:]
    lasts = np.where(chain == next_chain, _window_shares(replay.time, run), 0)
    shares = np.zeros(conditions)
    np.add.at(shares, replay.condition[:-1], np.where(replay.down[:-1], 0, lasts))
    # Before its first change and after its last, a chain is in its undisturbed condition.
    shares[:chains] += 1 - np.bincount(chain, lasts, chains)
    return shares


def _mean_load(load: Float[np.ndarray, " hour"], run: Run) -> float:
    """Return the mean of the hourly factors over the window."""
    hour_edges_s = HOUR * np.arange(len(load) + 1)
    return float(load @ _window_shares(hour_edges_s, run))


def _window_shares(times: np.ndarray, run: Run) -> np.ndarray:
    """Return the share of the window after the warm-up that lies between each of `times` and the next."""
    return np.diff(np.clip(times, run.warmup_s, run.end_s)) / (run.end_s - run.warmup_s)
