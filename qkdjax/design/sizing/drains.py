"""The closed form that stands in for repairs during a descent, when single sites are judged.

The descent's seeds hold only a few repairs on each link, and a buffer would be fitted to those. So it runs
`without_repairs`, and `Drains` says how much key to keep for them and how much of each limit they take.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from qkdjax.core import config
from qkdjax.design.options import Options
from qkdjax.design.sizing import repairs
from qkdjax.design.sizing.objective import unavailability
from qkdjax.design.sizing.repairs import Downtime
from qkdjax.estimation.screen import Screen
from qkdjax.model.events import kinds_of
from qkdjax.model.params import ARCHITECTURES
from qkdjax.study import Study

RESERVE = 0.7  # the share of a buffer that is taken to lie below b_min


def without_repairs(study: Study) -> Study:
    """Return the study without the events for which `Drains` stands in."""
    script = config.to_mapping(study.settings.disturbances)
    no_cuts = {"name": "none", "cuts_per_km_year": 0.0}
    # A null stands for an event that the option `field` has and the user removed.
    events = {name: event for name, event in script["events"].items() if event is not None}
    changes: dict[str, Any] = {"disturbances": script | no_cuts | {"events": events}}
    for kind in repairs.repairs(study):
        if kind.rate_key is not None:
            changes[kind.rate_key] = 0.0
    return study.replace(changes)


class Drains:
    """Each of a study's pools while its weakest chain is down. A pool is `short` if it then runs dry."""

    def __init__(self, study: Study, options: Options, judging_seeds: int) -> None:
        self._study = study
        self._options = options
        self._seeds = judging_seeds
        self._down = _worst_downtime(study)

        pools = Screen(study).pools
        wanted = pools["demand_bps"].to_numpy()
        backup = pools["backup_supply_bps"].to_numpy()
        drawn = repairs.still_drawn(study, options)
        self.short = drawn * wanted > backup
        # These two are the bit/s by which the level falls, above b_min and below it.
        drain = np.where(self.short, wanted - backup, 1)
        drain_in_fallback = np.where(self.short, drawn * wanted - backup, 1)
        self._seconds_a_bit = (1 - RESERVE) / drain + RESERVE / drain_in_fallback
        self._lost_while_dry = np.divide(
            drain_in_fallback, wanted, out=np.zeros(len(wanted)), where=self.short
        )

    def enough_bits(self) -> Float[np.ndarray, " pool"]:
        """Return the capacity with which each pool keeps to `repairs.allowance`."""
        allowed = repairs.allowance(self._study, self._options, self._seeds)
        dry = allowed / np.maximum(self._lost_while_dry, 1e-300)
        return repairs.must_last_s(self._study, self._down, dry) / self._seconds_a_bit

    def left_by_repairs(
        self, limits: Float[np.ndarray, "site class"], bits: Float[np.ndarray, " pool"]
    ) -> Float[np.ndarray, "site class"]:
        """Return what remains of `limits` after the repairs, and after the noise that they give the judge."""
        study = self._study
        architecture = ARCHITECTURES.index(self._options.architecture)
        is_repair = np.array([kind.is_repair for kind in kinds_of(study.params)])
        in_repair = Downtime(self._down.shares * is_repair[None], np.zeros(len(bits)))
        lost = self._lost_while_dry * repairs.dry_share(study, in_repair, bits * self._seconds_a_bit)

        never_short = np.zeros((len(bits), 2, 2))
        without = unavailability(study.params, study.topology, never_short)
        with_repairs = unavailability(study.params, study.topology, never_short + lost[:, None, None])
        loss = np.maximum(with_repairs - without, 0)[architecture]
        taken = loss + repairs.judging_noise(study, self._options, self._seeds) * np.sqrt(loss)
        return np.maximum(limits - taken, (1 - repairs.FOR_DOWNTIME) * limits)


def _worst_downtime(study: Study) -> Downtime:
    """Return for each pool the most downtime of each kind that any chain has which feeds it."""
    topology = study.topology
    by_chain = repairs.downtime(study, np.arange(topology.chains), study.key_graph.hops)
    shares = np.zeros((topology.pools, by_chain.shares.shape[1]))
    replayed_s = np.zeros(topology.pools)
    np.maximum.at(shares, topology.chain_pools, by_chain.shares[:, None])
    np.maximum.at(replayed_s, topology.chain_pools, by_chain.replayed_s[:, None])
    return Downtime(shares, replayed_s)
