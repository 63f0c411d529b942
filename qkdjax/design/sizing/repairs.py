"""How long a pool must last to ride out one disturbance at a time, in closed form.

The *repairs* are the cuts and the declared failures of a hop or a km. They are rare and long, so a few
hundred seeds hold too few of them to size a buffer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qkdjax.design.options import Options
from qkdjax.model.events import Kind, kinds_of
from qkdjax.study import Study

FOR_DOWNTIME = 0.7  # the share of a limit that links being down may take
_LONGEST_S = 1e9
_HALVINGS = 40
# For the worst of many sites to be shown within a limit, each must lie some standard errors below it:
# this many for each unit of `margin`.
_ERRORS_A_MARGIN = 2.5


class Downtime(NamedTuple):
    """The share of time that each kind of event strikes each chain, and its longest outage in a replay."""

    shares: Float[np.ndarray, "chain kind"]
    replayed_s: Float[np.ndarray, " chain"]

    def of(self, chains: Int[np.ndarray, " other"]) -> "Downtime":
        """Return the rows of these chains."""
        return Downtime(self.shares[chains], self.replayed_s[chains])


def downtime(study: Study, chain: np.ndarray, hops: np.ndarray) -> Downtime:
    """Return the downtime of the study's chains with the numbers `chain`, if they had `hops` hops."""
    kinds = kinds_of(study.params)
    history = study.topology.history
    exposed = np.asarray(history.sources * history.source_size)[chain]
    # A further trusted node brings one more hop and one more site.
    grows = np.array([kind.strikes in ("hop", "site") for kind in kinds])
    exposed += np.outer(hops - study.key_graph.hops[chain], grows)
    struck = np.array([kind.per_s * kind.lasts_s for kind in kinds], float)
    return Downtime(exposed * struck[None], _longest_replayed_s(study)[chain])


def _longest_replayed_s(study: Study) -> Float[np.ndarray, " chain"]:
    replay = study.replay
    longest = np.zeros(len(study.chains))
    since: dict[int, int] = {}
    for number, time, down in zip(replay.chain.tolist(), replay.time.tolist(), replay.down, strict=True):
        if down:
            since.setdefault(number, time)
        elif number in since:
            longest[number] = max(longest[number], time - since.pop(number))
    return longest


def window_s(study: Study) -> int:
    """Return the length of the part of a run that counts."""
    run = study.settings.run
    return run.end_s - run.warmup_s


def outlasting(after_s: np.ndarray, lasts_s: np.ndarray | float, is_fixed: np.ndarray | bool) -> np.ndarray:
    """Return the share of events' time that lies beyond `after_s`, for fixed or for exponential durations."""
    return np.where(is_fixed, np.maximum(1 - after_s / lasts_s, 0), np.exp(-after_s / lasts_s))


def dry_share(study: Study, down: Downtime, lasts_s: np.ndarray) -> Float[np.ndarray, " chain"]:
    """Return the share of time without key, if a pool lasts `lasts_s` into each event that stops its key."""
    dry = np.maximum(down.replayed_s - lasts_s, 0) / window_s(study)
    for kind, share in zip(kinds_of(study.params), down.shares.T, strict=True):
        if kind.stops_key:
            dry = dry + share * outlasting(lasts_s, kind.lasts_s, kind.is_periodic)
    return dry


def must_last_s(study: Study, down: Downtime, dry: np.ndarray | float) -> Float[np.ndarray, " chain"]:
    """Return the shortest time that a pool must last to be dry for no more than the share `dry`."""
    too_short = np.zeros(len(down.shares))
    enough = np.full(len(down.shares), _LONGEST_S)
    needs_none = dry_share(study, down, too_short) <= dry
    for _ in range(_HALVINGS):
        middle = (too_short + enough) / 2
        holds = dry_share(study, down, middle) <= dry
        too_short = np.where(holds, too_short, middle)
        enough = np.where(holds, middle, enough)
    return np.where(needs_none, 0, enough)


def still_drawn(study: Study, options: Options) -> float:
    """Return the share of demand that a pool must still serve in fallback, and loses when it is dry."""
    if options.architecture == "qkd" or study.params.outage == "threshold":
        return 1.0
    return max(1 - options.highest_phi(study.params.buffer), 1e-6)


def allowance(study: Study, options: Options, judging_seeds: int) -> float:
    """Return the unavailability that one pool may cause, for the judge to show the tightest target met."""
    is_keyed = np.asarray(study.topology.keyed_traffic).any(axis=0)
    limit = float(study.params.traffic.allowed[is_keyed].min(initial=1))
    if not is_guarded(study):
        return limit
    # This is the root of u + noise·√u = the part of the limit that is not left for time in fallback.
    noise = judging_noise(study, options, judging_seeds)
    root = (np.sqrt(noise**2 + 4 * FOR_DOWNTIME * limit) - noise) ** 2 / 4
    return max(float(root), limit / 10)


def judging_noise(study: Study, options: Options, judging_seeds: int) -> float:
    """Return the room for chance above an unavailability u from repairs, over √u.

    Exponential repairs that each lose the share `episode` of a run give a variance of 2·u·episode/seeds.
    """
    longest_s = max((kind.lasts_s for kind in repairs(study)), default=0.0)
    episode = still_drawn(study, options) * longest_s / window_s(study)
    return float(_ERRORS_A_MARGIN * options.margin * np.sqrt(2 * episode / judging_seeds))


def is_guarded(study: Study) -> bool:
    """Return whether single sites are judged, and their links may need a repair."""
    return study.params.sla.scope == "worst" and bool(repairs(study))


def repairs(study: Study) -> list[Kind]:
    """Return the kinds of repair that some chain of the study may need."""
    sources_by_kind = np.asarray(study.topology.history.sources).sum(axis=0)
    kinds = zip(kinds_of(study.params), sources_by_kind, strict=True)
    return [kind for kind, sources in kinds if kind.is_repair and sources > 0 and kind.per_s > 0]
