"""How much key a pool must hold to ride out one disturbance at a time, in closed form.

The choice of links needs this for thousands of candidates. It also stands in for the cuts when single
sites are judged: a search's seeds hold only a few cuts of each link, and a buffer would be fitted to those.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qkdjax.core import config
from qkdjax.estimation.screen import Screen
from qkdjax.model.params import ARCHITECTURES
from qkdjax.model.settings import HOUR, MINUTE, MONTH, YEAR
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
    """For each chain: its share of time down by kind, and its longest time down in a replay."""

    outages: Float[np.ndarray, " chain"]
    maintenance: Float[np.ndarray, " chain"]
    cuts: Float[np.ndarray, " chain"]
    replayed_s: Float[np.ndarray, " chain"]


def downtime(study: Study, chain: np.ndarray, hops: np.ndarray) -> Downtime:
    """Of the study's chains with the numbers `chain`, if they had `hops` hops."""
    script, replay = study.settings.disturbances, study.replay
    cuts = np.array(
        [sum(script.cuts_a_year(study.network.links[i]) for i in own.links) for own in study.chains]
    )
    longest = np.zeros(len(study.chains))
    since: dict[int, int] = {}
    for number, time, down in zip(replay.chain.tolist(), replay.time.tolist(), replay.down, strict=True):
        if down:
            since.setdefault(number, time)
        elif number in since:
            longest[number] = max(longest[number], time - since.pop(number))
    return Downtime(
        hops * script.outages_per_month * script.outage_minutes * MINUTE / MONTH,
        hops * script.maintenance_per_year * script.maintenance_hours * HOUR / YEAR,
        cuts[chain] * script.repair_hours * HOUR / YEAR,
        longest[chain],
    )


def dry_share(study: Study, down: Downtime, lasts_s: np.ndarray) -> Float[np.ndarray, " chain"]:
    """The share of time without key, if a pool lasts `lasts_s` into each disturbance."""
    script, run = study.settings.disturbances, study.settings.run
    return (
        down.outages * np.exp(-lasts_s / (script.outage_minutes * MINUTE))
        + down.maintenance * np.maximum(1 - lasts_s / (script.maintenance_hours * HOUR), 0)
        + down.cuts * np.exp(-lasts_s / (script.repair_hours * HOUR))
        + np.maximum(down.replayed_s - lasts_s, 0) / (run.end_s - run.warmup_s)
    )


def must_last_s(study: Study, down: Downtime, dry: np.ndarray | float) -> Float[np.ndarray, " chain"]:
    """The shortest time that a pool must last to be dry for no more than the share `dry`."""
    short, enough = np.zeros(len(down.cuts)), np.full(len(down.cuts), _LONGEST_S)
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
    """Whether single sites are judged, and their links can be cut."""
    script = study.settings.disturbances
    return study.params.sla.scope == "worst" and any(map(script.cuts_a_year, study.network.links))


def without_cuts(study: Study) -> Study:
    script = config.to_mapping(study.settings.disturbances)
    return study.replace({"disturbances": script | {"name": "none", "cuts_per_km_year": 0.0}})


class Drains:
    """Each of a study's pools while its weakest chain is down."""

    def __init__(self, study: Study, options: Options, judging_seeds: int) -> None:
        self._study, self._options, self._seeds = study, options, judging_seeds
        pools, topology, drawn = Screen(study).pools, study.topology, still_drawn(study, options)
        wanted, backup = pools["demand_bps"].to_numpy(), pools["backup_supply_bps"].to_numpy()
        by_pool = np.zeros((len(Downtime._fields), topology.pools))
        by_chain = downtime(study, np.arange(topology.chains), study.key_graph.hops)
        for worst, values in zip(by_pool, by_chain, strict=True):
            np.maximum.at(worst, topology.chain_pools, values[:, None])
        self._down, self.short = Downtime(*by_pool), drawn * wanted > backup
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
        cuts = Downtime(*np.zeros_like(self._down))._replace(cuts=self._down.cuts)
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
    script, run = study.settings.disturbances, study.settings.run
    episode = still_drawn(study, options) * script.repair_hours * HOUR / (run.end_s - run.warmup_s)
    return float(_ERRORS_A_MARGIN * options.margin * np.sqrt(2 * episode / judging_seeds))
