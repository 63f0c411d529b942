"""How much key a pool must hold to ride out one disturbance at a time, in closed form.

The choice of links needs this for thousands of candidates. When single sites are judged, it also stands in
for the *repairs*, which are cuts and declared failures. A search's seeds hold only a few on each link, and
a buffer would be fitted to those.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from qkdjax.core import config
from qkdjax.estimation.screen import Screen
from qkdjax.model.events import Kind, kinds_of
from qkdjax.model.params import ARCHITECTURES
from qkdjax.studies.optimize.objective import unavailability
from qkdjax.studies.optimize.options import Options
from qkdjax.study import Study

RESERVE = 0.7  # the share of a buffer that is taken to lie below b_min
_LONGEST_S = 1e9
# For the worst of many sites to be shown within a limit, each must lie some standard errors below it:
# this many for each unit of `margin`.
_ERRORS_A_MARGIN = 2.5
_FOR_DOWNTIME = 0.7  # the share of a limit that links being down may take


class Downtime(NamedTuple):
    """For each chain: its share of time down by each kind of event, and its longest time down in a replay."""

    shares: Float[np.ndarray, "chain kind"]
    replayed_s: Float[np.ndarray, " chain"]


def downtime(study: Study, chain: np.ndarray, hops: np.ndarray) -> Downtime:
    """Return the downtime of the study's chains with the numbers `chain`, if they had `hops` hops."""
    kinds = kinds_of(study.params)
    history = study.topology.history
    exposed = np.asarray(history.sources * history.source_size)[chain]
    # A further trusted node brings one more hop and one more site.
    grows = np.array([kind.strikes in ("hop", "site") for kind in kinds])
    exposed += np.outer(hops - study.key_graph.hops[chain], grows)
    down = np.array([kind.stops_key * kind.per_s * kind.lasts_s for kind in kinds])
    return Downtime(exposed * down[None], _longest_replayed_s(study)[chain])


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


def dry_share(study: Study, down: Downtime, lasts_s: np.ndarray) -> Float[np.ndarray, " chain"]:
    """The share of time without key, if a pool lasts `lasts_s` into each disturbance."""
    run = study.settings.run
    dry = np.maximum(down.replayed_s - lasts_s, 0) / (run.end_s - run.warmup_s)
    for kind, share in zip(kinds_of(study.params), down.shares.T, strict=True):
        if kind.is_periodic:
            dry = dry + share * np.maximum(1 - lasts_s / kind.lasts_s, 0)
        else:
            dry = dry + share * np.exp(-lasts_s / kind.lasts_s)
    return dry


def must_last_s(study: Study, down: Downtime, dry: np.ndarray | float) -> Float[np.ndarray, " chain"]:
    """The shortest time that a pool must last to be dry for no more than the share `dry`."""
    short, enough = np.zeros(len(down.shares)), np.full(len(down.shares), _LONGEST_S)
    for _ in range(40):
        middle = (short + enough) / 2
        holds = dry_share(study, down, middle) <= dry
        short, enough = np.where(holds, short, middle), np.where(holds, middle, enough)
    return np.where(dry_share(study, down, np.zeros_like(short)) <= dry, 0, enough)


def still_drawn(study: Study, options: Options) -> float:
    """The share of demand that a pool must still serve in fallback, and that is lost when it is dry."""
    if options.architecture == "qkd" or study.params.outage == "threshold":
        return 1.0
    most = options.phi[1] if options.phi and "phi" in options.moving else np.max(study.params.buffer.phi)
    return max(1 - float(most), 1e-6)


def bits_a_second(drawn: float) -> float:
    """The capacity that makes a pool last a second longer, for each bit/s of demand."""
    return 1 / (1 - RESERVE + RESERVE / drawn)


def allowance(study: Study, options: Options, judging_seeds: int) -> float:
    """The unavailability that one pool may cause, for the judge to show the tightest target met."""
    keyed = np.asarray(study.topology.keyed_traffic).any(axis=0)
    limit = float(study.params.traffic.allowed[keyed].min(initial=1))
    if not is_guarded(study):
        return limit
    # The root of u + noise·√u = the part of the limit that is not left for time in fallback.
    noise = _noise(study, options, judging_seeds)
    return max(float((np.sqrt(noise**2 + 4 * _FOR_DOWNTIME * limit) - noise) ** 2 / 4), limit / 10)


def is_guarded(study: Study) -> bool:
    """Return whether single sites are judged, and their links may need a repair."""
    return study.params.sla.scope == "worst" and bool(_repairs(study))


def _repairs(study: Study) -> list[Kind]:
    """Return the kinds of repair that some chain of the study may need."""
    sources_by_kind = np.asarray(study.topology.history.sources).sum(axis=0)
    kinds = zip(kinds_of(study.params), sources_by_kind, strict=True)
    return [kind for kind, sources in kinds if kind.is_repair and sources > 0 and kind.per_s > 0]


def without_repairs(study: Study) -> Study:
    """Return the study without the events for which `Drains` stands in."""
    script = config.to_mapping(study.settings.disturbances)
    no_cuts = {"name": "none", "cuts_per_km_year": 0.0}
    # A null stands for an event that the option `field` has and the user removed.
    events = {name: event for name, event in script["events"].items() if event is not None}
    changes: dict[str, Any] = {"disturbances": script | no_cuts | {"events": events}}
    for kind in _repairs(study):
        if kind.rate_key is not None:
            changes[kind.rate_key] = 0.0
    return study.replace(changes)


class Drains:
    """Each of a study's pools while its weakest chain is down."""

    def __init__(self, study: Study, options: Options, judging_seeds: int) -> None:
        self._study, self._options, self._seeds = study, options, judging_seeds
        pools, topology, drawn = Screen(study).pools, study.topology, still_drawn(study, options)
        wanted, backup = pools["demand_bps"].to_numpy(), pools["backup_supply_bps"].to_numpy()
        by_chain = downtime(study, np.arange(topology.chains), study.key_graph.hops)
        self._down = Downtime(*(np.zeros((topology.pools, *values.shape[1:])) for values in by_chain))
        for worst, values in zip(self._down, by_chain, strict=True):
            np.maximum.at(worst, topology.chain_pools, values[:, None])
        self.short = drawn * wanted > backup
        before, in_fallback = (np.where(self.short, share * wanted - backup, 1) for share in (1, drawn))
        self._seconds_a_bit = (1 - RESERVE) / before + RESERVE / in_fallback
        self._lost = np.where(self.short, in_fallback / np.where(self.short, wanted, 1), 0)  # while dry

    def enough_bits(self) -> Float[np.ndarray, " pool"]:
        """The capacity with which each keeps to the `allowance`."""
        dry = allowance(self._study, self._options, self._seeds) / np.maximum(self._lost, 1e-300)
        return must_last_s(self._study, self._down, dry) / self._seconds_a_bit

    def left_by_cuts(
        self, limits: Float[np.ndarray, "site class"], bits: Float[np.ndarray, " pool"]
    ) -> Float[np.ndarray, "site class"]:
        """What remains of `limits` after the cuts, and after the noise that they give the judge."""
        study, architecture = self._study, ARCHITECTURES.index(self._options.architecture)
        is_repair = np.array([kind.is_repair for kind in kinds_of(study.params)])
        cuts = Downtime(self._down.shares * is_repair[None], np.zeros(len(bits)))
        shares = np.zeros((2, len(bits), 2, 2))
        shares[1] = (self._lost * dry_share(study, cuts, bits * self._seconds_a_bit))[:, None, None]
        without, with_cuts = (
            unavailability(study.params, study.topology, case)[architecture] for case in shares
        )
        loss = np.maximum(with_cuts - without, 0)
        taken = loss + _noise(study, self._options, self._seeds) * np.sqrt(loss)
        return np.maximum(limits - taken, (1 - _FOR_DOWNTIME) * limits)


def _noise(study: Study, options: Options, judging_seeds: int) -> float:
    """The room for chance above an unavailability u from cuts, over √u.

    Exponential cuts that each lose the share `episode` of a run give a variance of 2·u·episode/seeds.
    """
    run = study.settings.run
    longest_s = max((kind.lasts_s for kind in _repairs(study)), default=0.0)
    episode = still_drawn(study, options) * longest_s / (run.end_s - run.warmup_s)
    return float(_ERRORS_A_MARGIN * options.margin * np.sqrt(2 * episode / judging_seeds))
