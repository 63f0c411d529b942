"""Size the buffers of a structure, and say what it costs and which SLAs it misses.

A *sketch* does that from the closed form of the pools' losses, in milliseconds. A simulation corrects those
losses, and everything else is the same.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qkdjax.core.result import Monitor
from qkdjax.design import seeds
from qkdjax.design.siting.aim import Standing
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.pools import Pools, pools_of, sketched
from qkdjax.design.siting.service import Service
from qkdjax.design.siting.survival import exposed_runs
from qkdjax.design.sizing import episodes, ladder
from qkdjax.design.sizing.episodes import Supply
from qkdjax.design.sizing.ladder import Buffers, Ladder
from qkdjax.design.sizing.limits import Limits, Losses
from qkdjax.design.sizing.space import BELOW_ROUNDING
from qkdjax.model.settings import HOUR

# What one class at one site adds to the shortfall. Traffic that needs QKD and does not get it adds 1.
_WITHOUT_MARGIN = 0.5  # it is within its limit, but the judge may not be able to show that
_BETTER_THAN_PQC = 0.75  # it misses its limit, but by less than on PQC
_NEAR_MISS = 1.25  # a sketch that misses a limit by less than this factor may still pass the simulation
_MOST_USED = 0.99  # of a pool's undisturbed supply; disturbances take the rest
_BLAMED = 0.5  # a pool is weak if it causes this share of what the worst pool does to some missing traffic
_LANES = 600_000  # a simulation takes fewer seeds than the judge if seeds times pools would exceed this
_CONFIRMING_LANES = 4 * _LANES
_FEWEST_SEEDS = 256


class Appraisal(NamedTuple):
    """A structure with its buffers, and how it fares."""

    structure: Structure
    buffers: Buffers
    standing: Standing
    hoped: Standing  # the same if its near misses pass
    npv: float
    capital: float  # for QKD, beyond what is built already
    key_age_hours: float  # in which mean demand turns the slowest buffer over
    targets_bind: bool  # some buffer is larger than would pay

    unavailability: Float[np.ndarray, "site class"]
    missed: Bool[np.ndarray, "site class"]  # protected traffic that is not safely within its limit
    is_weak: Bool[np.ndarray, " pool"]  # it is to blame for that, where the traffic is needed
    pool_loss: Float[np.ndarray, " pool"]  # the largest unavailability that it causes
    pool_fibre: np.ndarray  # a pool's run or, with pooled keys, its site
    is_exposed: Bool[np.ndarray, " run"]
    # These two tell the effects of changes in different places apart.
    site_cost: Float[np.ndarray, " site"]
    site_faults: Float[np.ndarray, " site"]


class Appraiser:
    """Appraises the structures of some candidates, whose capital may not exceed `budget`."""

    def __init__(self, candidates: Candidates, monitor: Monitor, budget: float | None) -> None:
        self._candidates = candidates
        self._monitor = monitor
        self._budget = np.inf if budget is None else budget
        worth = candidates.worth
        self._best_value = candidates.has * (worth.secrets + worth.downtime * (worth.on_pqc - worth.on_qkd))

    def at_best(self, structure: Structure) -> Standing:
        """Return a standing that no buffers could better. This is far quicker even than a sketch."""
        candidates = self._candidates
        worth = candidates.worth
        gain = np.maximum(self._best_value, 0)[structure.protected].sum()
        npv = worth.pqc_npv + candidates.equipment(structure, worth.npv) - gain
        return Standing(
            overspent=max(candidates.new_capital(structure) - self._budget, 0),
            exposed=0,
            left_out=int((candidates.needed & ~structure.protected).sum()),
            missing=0,
            value=float(self._best_value[structure.protected].sum()),
            objective=self._objective(npv, np.zeros(candidates.has.shape)),
        )

    def sketch(self, structure: Structure) -> Appraisal:
        """Appraise a structure by the closed form."""
        pools, supply = sketched(self._candidates, structure)
        rungs = self._ladder(pools).even()
        return self._appraised(structure, pools, supply, rungs, self._closed_form(pools, supply, rungs))

    def simulate(self, guess: Appraisal, *, confirming: bool = False) -> Appraisal:
        """Appraise a structure by simulating buffers around those of an earlier appraisal.

        A `confirming` simulation has other seeds than the search's, and more in a large network.
        """
        candidates = self._candidates
        structure = guess.structure
        count = self.seeds_for(len(guess.buffers.b_max), _CONFIRMING_LANES if confirming else _LANES)
        on_own_seeds = seeds.family(candidates.study, seeds.VALIDATION if confirming else seeds.SEARCH, count)
        study = candidates.study.replace(candidates.changes(structure) | on_own_seeds)
        pools = pools_of(candidates, structure, study.topology)
        rungs = self._ladder(pools).around(guess.buffers.b_max)
        simulated = ladder.simulated_losses(study, self._monitor, rungs, candidates.architecture)
        sketched_pools, supply = sketched(candidates, structure)
        closed_form = self._closed_form(sketched_pools, supply, rungs)
        losses = ladder.corrected(closed_form, simulated, count)
        return self._appraised(structure, pools, supply, rungs, losses, trim=True)

    def seeds_for(self, pools: int, lanes: int = _LANES) -> int:
        """Return the number of seeds on which a structure with so many pools is simulated."""
        if self._candidates.options.seeds is not None:
            return self._candidates.options.seeds
        count = max(self._candidates.judging_seeds, 2)
        while count > _FEWEST_SEEDS and count * pools > lanes:
            count //= 2
        return count

    def _ladder(self, pools: Pools) -> Ladder:
        loads = pools.loads
        peak_bps = loads.mean + np.bincount(loads.draw_pool, loads.draw_surge, len(loads.mean))
        return Ladder(self._candidates.bare, self._candidates.options, pools.topology, loads.mean, peak_bps)

    def _closed_form(self, pools: Pools, supply: Supply, rungs: Buffers) -> Losses:
        study = self._candidates.bare
        listed = episodes.episodes(study, supply, pools.loads)
        return episodes.losses(study, listed, pools.loads, rungs._replace(phi=self._moved(rungs)))

    def _moved(self, buffers: Buffers) -> np.ndarray:
        """Return the share of each pool's traffic that falls back, which QKD-only has none of."""
        return buffers.phi * (self._candidates.options.architecture == "hybrid")

    def _objective(self, npv: float, unavailability: np.ndarray) -> float:
        if self._candidates.options.objective == "npv":
            return float(npv)
        return float(npv / max(np.sum(self._candidates.worth.output * (1 - unavailability)), 1e-300))

    def _appraised(
        self,
        structure: Structure,
        pools: Pools,
        supply: Supply,
        rungs: Buffers,
        by_rung: Losses,
        *,
        trim: bool = False,
    ) -> Appraisal:
        """Choose each pool's rung, and work out all that follows."""
        candidates = self._candidates
        worth = candidates.worth
        service = Service(candidates, structure, pools, self._moved(rungs))
        limits = service.limits()
        bits = rungs.b_max * np.asarray(pools.topology.stores)[None]
        cost = worth.npv.bit * bits + (by_rung.shares * service.share_prices()[None]).sum(axis=-1)
        equipment = candidates.new_capital(structure)
        rung = ladder.climb(by_rung, cost, limits, bits, self._affordable_bits(equipment))
        if trim:
            rung = ladder.trimmed(rung, by_rung, cost, limits)

        buffers = rungs.on(rung)
        losses = by_rung.on(rung)
        stored_bits = buffers.b_max * np.asarray(pools.topology.stores)
        unavailability = service.unavailability(losses.shares)
        site_cost = self._site_cost(structure, pools, stored_bits) - service.value(losses.shares).sum(axis=1)
        npv = float(worth.pqc_npv + site_cost.sum())
        capital = float(equipment + worth.capital.bit * stored_bits.sum())
        faults, clear_faults = _faults(service, limits, losses, worth.on_pqc)
        # Fallback may carry a starved pool's traffic within its SLA, but then QKD does not protect it.
        is_starved = pools.loads.mean > _MOST_USED * episodes.calm_supply(supply.feeds, len(rung))
        least_faults = _WITHOUT_MARGIN * service.depends_on(is_starved)
        faults = np.maximum(faults, least_faults)
        clear_faults = np.maximum(clear_faults, least_faults)
        is_idle = self._idle_centres(structure, faults)
        faults[is_idle] = 1
        clear_faults[is_idle] = 1
        is_exposed = exposed_runs(candidates, structure, pools)
        standing = self.at_best(structure)._replace(
            overspent=max(capital - self._budget, 0),
            exposed=int(is_exposed.sum()),
            missing=float(faults.sum()),
            objective=self._objective(npv, unavailability),
        )

        left_out = candidates.needed & ~structure.protected
        # An exposed link counts for more than all other faults, as it does in a rank.
        exposed_ends = np.bincount(candidates.graph.site_ends[is_exposed].ravel(), minlength=len(faults))
        site_faults = (faults + left_out).sum(axis=1) + exposed_ends * faults.size
        is_weak, pool_loss = _blame(service, losses, (faults > 0) & candidates.needed)
        turnover_s = buffers.b_max / np.where(pools.loads.mean > 0, pools.loads.mean, np.inf)
        return Appraisal(
            structure=structure,
            buffers=buffers,
            standing=standing,
            hoped=standing._replace(missing=float(clear_faults.sum())),
            npv=npv,
            capital=capital,
            key_age_hours=float(turnover_s.max() / HOUR),
            targets_bind=bool((rung > cost.argmin(axis=0)).any()),
            unavailability=unavailability,
            missed=faults > 0,
            is_weak=is_weak | (is_starved & service.pools_of(candidates.needed)),
            pool_loss=pool_loss,
            pool_fibre=pools.fibre,
            is_exposed=is_exposed,
            site_cost=site_cost,
            site_faults=site_faults,
        )

    def _idle_centres(self, structure: Structure, faults: np.ndarray) -> Bool[np.ndarray, "site class"]:
        """Mark the protected traffic that crosses no link, at centres that serve no traffic which does.

        Key management alone would otherwise seem to buy QKD's protection.
        """
        candidates = self._candidates
        centre = candidates.graph.centre
        is_served = structure.protected & ~candidates.at_home & (faults < 1)
        serves_some = np.bincount(centre, is_served.any(axis=1), len(centre)) > 0
        return structure.protected & candidates.at_home & ~serves_some[centre][:, None]

    def _affordable_bits(self, equipment: float) -> float:
        """Return how much storage the budget buys, beside `equipment` of this price."""
        bit_price = self._candidates.worth.capital.bit
        if bit_price <= 0:
            return np.inf
        return BELOW_ROUNDING * (self._budget - equipment) / bit_price

    def _site_cost(self, structure: Structure, pools: Pools, bits: np.ndarray) -> Float[np.ndarray, " site"]:
        """Return the present cost of all that is bought. A link's two sites each bear half of its cost."""
        candidates = self._candidates
        prices = candidates.worth.npv
        cost = prices.site * candidates.equipped(structure)
        run_cost = candidates.by_run(candidates.price(prices) * structure.chains)
        np.add.at(cost, candidates.graph.site_ends, run_cost[:, None] / 2)
        np.add.at(cost, pools.sites, prices.bit * bits[:, None] / 2)
        return cost


def _faults(service: Service, limits: Limits, losses: Losses, on_pqc: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return what each class at each site adds to the shortfall, and the same without the near misses."""
    guarded = limits.guarded(losses)
    expected = limits.unavailability(losses)
    fault = np.where(expected < service.by_limit(on_pqc), _BETTER_THAN_PQC, 1.0)
    fault[expected <= limits.most] = _WITHOUT_MARGIN
    fault[guarded <= limits.most] = 0
    is_clear = guarded > _NEAR_MISS * limits.most
    return service.by_protected_row(fault), service.by_protected_row(fault * is_clear)


def _blame(service: Service, losses: Losses, missed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the pools that do most harm to the `missed` traffic, and give the most that each does to any."""
    terms = service.downtime
    harm = terms.values(losses.shares)
    worst_in_row = np.zeros(missed.size)
    np.maximum.at(worst_in_row, terms.figure, harm)
    is_blamed = missed.ravel()[terms.figure] & (harm > _BLAMED * worst_in_row[terms.figure])
    pool_loss = np.zeros(len(losses.shares))
    np.maximum.at(pool_loss, terms.pool, harm)
    return np.isin(np.arange(len(pool_loss)), terms.pool[is_blamed]), pool_loss
