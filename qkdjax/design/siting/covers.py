"""The three ways in which a link can ride out its disturbances, as the program prices them.

These are rough, since they give every pool the same allowance of downtime and take one event at a time.
They only have to make good proposals.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qkdjax.design.siting.candidates import Candidates
from qkdjax.design.sizing import repairs
from qkdjax.design.sizing.repairs import Downtime
from qkdjax.design.worth import Items
from qkdjax.model import demand
from qkdjax.model.events import kinds_of
from qkdjax.model.settings import HOUR

# The places along an axis of `cover`.
STORED = 0  # its buffers last until it is mended
STANDBY = 1  # a second chain stands in for a failed device, and its buffers last through a cut
RING = 2  # key is relayed round it
COVERS = 3

_LONGER_ROUTES = 1.5  # a plan's routes to the centre are taken to be this much longer than the shortest


class Prices(NamedTuple):
    """What each of the program's variables costs, with the storage that it calls for."""

    chains: Float[np.ndarray, " kind"]
    load_bps: Float[np.ndarray, "run cover"]
    equipped: Float[np.ndarray, " site"]
    protected: Float[np.ndarray, "site class"]


class Covers(NamedTuple):
    """What a chain can carry under each cover, and how much key is stored.

    Pooled keys are stored at the sites, so they know no covers, and only use the fields by site.
    """

    capacity_bps: Float[np.ndarray, "kind cover"]  # the most mean load; 0 where the cover does not suffice
    bits_per_bps: Float[np.ndarray, "run cover"]  # of each pool, for its mean load
    chain_bits: Float[np.ndarray, " kind"]  # of each pool, whatever its load
    relayed_share: float  # of a link's load, which a way round must be able to bring

    headroom: Float[np.ndarray, " site"]  # the least ratio of a site's supply to its demand
    site_bits_per_bps: float
    site_bits: Float[np.ndarray, " site"]

    loss: float  # the unavailability that a typical pool causes

    def prices(self, candidates: Candidates, items: Items) -> Prices:
        """Return the prices of the variables, by one of the price lists in `Candidates.worth`."""
        ends = 2  # both ends of a chain store its key
        return Prices(
            chains=candidates.price(items) + ends * items.bit * self.chain_bits,
            load_bps=ends * items.bit * self.bits_per_bps,
            equipped=items.site + items.bit * self.site_bits,
            protected=items.bit * self.site_bits_per_bps * candidates.worth.demand_bps,
        )

    def value(self, candidates: Candidates) -> Float[np.ndarray, "site class"]:
        """Return the losses that QKD avoids, with the downtime of one typical pool counted against it."""
        worth = candidates.worth
        relays = demand.by_class(candidates.bare.params.traffic, np.asarray(candidates.bare.topology.relays))
        secrets = worth.secrets - worth.per_relay * relays
        less_downtime = worth.on_pqc - worth.best_on_qkd - self.loss
        return np.where(candidates.has, secrets + worth.downtime * less_downtime, 0)


def least_storage(candidates: Candidates) -> Covers:
    """Return the covers of a network that need not ride anything out, and has the smallest buffers."""
    headroom = 1 + float(candidates.bare.params.supply.margin)
    smallest = candidates.options.b_max[0]
    capacity_bps = np.zeros((len(candidates.run), COVERS))
    capacity_bps[:, STORED] = candidates.rate_bps / headroom
    sites = len(candidates.has)
    return Covers(
        capacity_bps=capacity_bps,
        bits_per_bps=np.zeros((len(candidates.runs), COVERS)),
        chain_bits=np.full(len(candidates.run), smallest * candidates.is_pairwise),
        relayed_share=headroom * repairs.still_drawn(candidates.bare, candidates.options),
        headroom=np.full(sites, headroom),
        site_bits_per_bps=0.0,
        site_bits=np.full(sites, smallest * (not candidates.is_pairwise)),
        loss=_typical_loss(candidates),
    )


def for_slas(candidates: Candidates, *, rings: bool) -> Covers:
    """Return the covers under which each pool keeps to its allowance. They include `RING` if `rings`."""
    covers = least_storage(candidates)
    options = candidates.options
    is_usable = candidates.most > 0
    bits = np.zeros_like(covers.capacity_bps)  # for each bit/s, by kind and cover
    bits[:, STORED] = _bits_per_bps(candidates, candidates.down)
    if not candidates.is_pairwise:
        fitting = bits[is_usable & _fits_key_age(candidates, bits[:, STORED]), STORED]
        return covers._replace(site_bits_per_bps=float(np.median(fitting)) if len(fitting) else 0.0)

    carried_bps = covers.capacity_bps[:, STORED]
    capacity_bps = covers.capacity_bps.copy()
    has_detours = candidates.most_detours > 0
    if has_detours and options.plans and options.max_pairs > 1:
        strikes_fibre = np.array([kind.strikes != "hop" for kind in kinds_of(candidates.bare.params)])
        cuts = candidates.down._replace(shares=candidates.down.shares * strikes_fibre[None])
        bits[:, STANDBY] = _bits_per_bps(candidates, cuts)
        # A chain must be able to carry its twin's load beside its own.
        standby_bps = np.minimum(carried_bps, candidates.rate_bps / (1 + covers.relayed_share))
        capacity_bps[:, STANDBY] = standby_bps * (bits[:, STANDBY] < bits[:, STORED])
    if has_detours and rings:
        capacity_bps[:, RING] = carried_bps * candidates.can_be_ringed[candidates.run]
    storable_bps = options.b_max[1] / np.maximum(bits, 1e-9)
    capacity_bps = (
        np.minimum(capacity_bps, storable_bps) * _fits_key_age(candidates, bits) * is_usable[:, None]
    )

    # A link that no cover suffices for may be built all the same, since it may come closer than PQC.
    is_hopeless = (candidates.by_run(capacity_bps.sum(axis=1)) == 0)[candidates.run]
    capacity_bps[is_hopeless, STORED] = carried_bps[is_hopeless]
    bits[is_hopeless] = 0
    by_run = np.where(capacity_bps > 0, bits, np.inf).reshape(len(candidates.runs), -1, COVERS).min(axis=1)
    return covers._replace(capacity_bps=capacity_bps, bits_per_bps=np.where(np.isfinite(by_run), by_run, 0))


def _allowed_dry_share(candidates: Candidates) -> float:
    """Return the share of time that one pool may be dry."""
    study = candidates.bare
    allowed = repairs.allowance(study, candidates.options, candidates.judging_seeds)
    if candidates.is_pairwise:  # a route to the centre adds up the losses of its pools
        pools = _LONGER_ROUTES * (candidates.graph.fewest_relays().max() + 1)
        allowed = min(allowed, study.params.traffic.allowed[candidates.to_centre].min(initial=1) / pools)
    return allowed / repairs.still_drawn(study, candidates.options)


def _bits_per_bps(candidates: Candidates, down: Downtime) -> Float[np.ndarray, " kind"]:
    """Return the capacity that a pool needs for each bit/s of its load, to keep to its allowance."""
    lasts_s = repairs.must_last_s(candidates.bare, down, _allowed_dry_share(candidates))
    reserve = candidates.options.reserve_share
    drawn = repairs.still_drawn(candidates.bare, candidates.options)
    return lasts_s / (1 - reserve + reserve / drawn)


def _fits_key_age(candidates: Candidates, bits_per_bps: np.ndarray) -> np.ndarray:
    return bits_per_bps <= HOUR * (candidates.options.max_key_age_hours or np.inf)


def _typical_loss(candidates: Candidates) -> float:
    """Return the unavailability from a typical pool that keeps to its allowance."""
    is_usable = candidates.most > 0
    if not is_usable.any():
        return 0.0
    unbuffered = repairs.dry_share(candidates.bare, candidates.down, np.zeros(len(is_usable)))
    dry = min(float(np.median(unbuffered[is_usable])), _allowed_dry_share(candidates))
    return dry * repairs.still_drawn(candidates.bare, candidates.options)
