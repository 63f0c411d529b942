"""The network as arrays: everything about sites and links that no differentiable parameter changes.

`model.pooled` builds a `Topology` with a pool at each site, and `model.pairwise` turns that into one with a
pool for each chain. What then differs between the two kinds of keys is behind `Topology.spending`.
"""

import abc
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core.declare import Real
from qkdjax.model import entries
from qkdjax.model.entries import Entries
from qkdjax.model.exposure import Exposure
from qkdjax.model.given import Floats, Given
from qkdjax.model.history import History
from qkdjax.model.params import Params
from qkdjax.model.replay import UNDISTURBED, Condition
from qkdjax.model.routes import Detours, Routes
from qkdjax.model.settings import Lengths
from qkdjax.network.graph import Link, Network, Site


class Hops(eqx.Module):
    """Fibre spans, each with the loss and the rate that replayed events give it."""

    length_km: Float[Floats, " hop"]
    fixed_loss_db: Given
    extra_loss_db: Float[Floats, " hop"]
    loss_db: Given  # as measured, without the fixed loss that splitting a link has added
    fixed_share: Float[Floats, " hop"]  # how much of `fiber.fixed_loss_db` comes on top of that
    rate_bps: Given  # as measured or replayed
    replayed_db: Float[Floats, " hop"]
    length_scale: Real  # the `network.length_scale` that all lengths in a `Topology` already include

    def stretch(self, network: Lengths) -> Real:
        """Return the factor on a topology's lengths. It is 1 unless `network` differs from the study's."""
        return network.length_scale / self.length_scale


class Spending(eqx.Module):
    """How key gets from the chains to the pools, and from the pools to the traffic.

    These are the questions that pooled keys (`model.pooled.SitePools`) and pairwise keys
    (`model.pairwise.ChainPools`) answer differently within a compiled program. The `topology` that a
    method takes is the one that holds this object. `model.keys.Keys` has the questions of the host.
    """

    @property
    @abc.abstractmethod
    def relaying(self) -> Routes | None:
        """The routes, for code that reads them as data, or None if these keys have no routes."""

    @property
    @abc.abstractmethod
    def legs(self) -> int:
        """The number of legs on all routes together. It is 0 if no traffic spends key along a route."""

    @abc.abstractmethod
    def rerouted(self, params: Params, topology: "Topology") -> "Topology":
        """Return `topology` with its routes' shares moved to the rates and the demand of `params`."""

    @abc.abstractmethod
    def split(
        self, params: Params, topology: "Topology", rate: Float[Array, " condition"]
    ) -> Float[Array, "condition end"]:
        """Divide each chain's `rate` between the pools that it feeds."""

    @abc.abstractmethod
    def exposure(
        self,
        params: Params,
        fallback: Float[Array, "pool keyed"],
        unserved: Float[Array, "pool keyed"],
        phi: Float[Array, "pool keyed"],
        *,
        cautious: bool,
    ) -> tuple[Exposure, Float[Array, "site 1 keyed"]]:
        """Return what the pools' shares do to each site's traffic, and the φ of each site.

        `cautious` says how to join the shares of several pools; see `Routes.along_routes`.
        """

    @abc.abstractmethod
    def managers_down(self, unavailability: Real) -> Float[Array, "site reach 1"] | Real:
        """Return the share of time that some key manager is down, of those that a site's traffic needs."""

    @abc.abstractmethod
    def reach_rows(self, params: Params) -> Float[np.ndarray, "reach class"]:
        """Return a matrix that is 1 where a class belongs to a row of an `Exposure`'s `reach` axis."""

    @abc.abstractmethod
    def over_reaches(
        self, params: Params, topology: "Topology", shares: Float[Array, "site reach share keyed"]
    ) -> Float[Array, "site share keyed"]:
        """Average shares that have the rows of an `Exposure` over all of a site's traffic."""

    @abc.abstractmethod
    def answers_for(self, params: Params, topology: "Topology") -> Bool[Floats, "site class"]:
        """Return whether each site counts towards the availability of each class."""

    @abc.abstractmethod
    def sites_hit(self, topology: "Topology") -> Float[np.ndarray, "1 reach"]:
        """Return how many sites' traffic one disturbed chain may stop, which is at least 2. Host only."""


class Topology(eqx.Module):
    """The sites, pools and chains of a study. Trusted nodes appear only as the joints of chains.

    A *pool* is a key buffer: a site's or, with pairwise keys, a chain's. A *draw* is the share of one
    site's traffic that spends key from one pool. A *condition* is a chain with given replayed losses and
    rates on its hops. The first conditions are the undisturbed chains, in order.
    """

    # The sites.
    traffic: Float[Floats, "site class"]  # a factor on the class's message rate; 0 if the site lacks it
    centre_km: Float[Floats, " site"]  # the length of its centre path
    neighbour_km: Float[Floats, " site"]  # the mean length of its links
    relays: Float[Floats, "site reach"]  # how many other places see the key

    # The pools, and the draws on them.
    b_min: Given
    b_max: Given
    phi: Given
    stores: Float[Floats, " pool"]  # how many copies of each pool are paid for
    draw_site: Int[Floats, " draw"]  # in ascending order
    draw_pool: Int[Floats, " draw"]
    draw_share: Float[Floats, "draw reach"]

    # The chains, and what disturbs them.
    chain_pools: Int[Floats, "chain end"]  # the two pools that a chain feeds, or its own one
    condition_chain: Int[Floats, " condition"]
    hop_condition: Int[Floats, " hop"]
    hops: Hops
    history: History
    peak_load: Real  # the load profile's factor in the busiest hour

    # What is paid for.
    device_pairs: Real
    trusted_nodes: Real
    quantum_km: Real
    unpriced_km: Real  # the part of `quantum_km` on links that state no lease price
    stated_lease: Real  # $ a year, for the rest of it
    classical_km: Real
    qkd_sites: Real  # how many sites manage keys
    pqc_sites: Real  # how many sites leave some traffic on PQC

    protected: Bool[Floats, "site class"] | None  # the traffic that uses QKD, or None if all does
    spending: Spending
    detours: Detours | None

    @property
    def sites(self) -> int:
        return len(self.traffic)

    @property
    def pools(self) -> int:
        return len(self.stores)

    @property
    def chains(self) -> int:
        return len(self.chain_pools)

    @property
    def loss_states(self) -> int:
        """The number of ways in which the kinds of random loss can be on and off."""
        return 2**self.history.lossy_kinds

    @property
    def relaying(self) -> Routes | None:
        """The routes of pairwise keys. Pooled keys have none."""
        return self.spending.relaying

    @property
    def keyed_traffic(self) -> Float[Floats, "site class"]:
        """The sites' traffic factors, with 0 for the traffic that stays on PQC."""
        if self.protected is None:
            return self.traffic
        return self.traffic * self.protected

    @property
    def classes_on_pqc(self) -> Bool[np.ndarray, " class"]:
        """Whether some site leaves each class on PQC, even in the architectures that use QKD."""
        return np.any(np.greater(self.traffic, self.keyed_traffic), axis=0)

    @property
    def entry_pool(self) -> Int[np.ndarray, " entry"]:
        """The pool of each entry of the rate table. Host only."""
        return np.concatenate(self._pools_by_part()).astype(np.int32)

    @property
    def entry_slices(self) -> Entries[slice]:
        """Where each part of the rate table lies among its entries. Host only."""
        return entries.slices(Entries(*map(len, self._pools_by_part())))

    def _pools_by_part(self) -> Entries[np.ndarray]:
        none = np.zeros(0, int)
        condition_pools = self.chain_pools[self.condition_chain]
        return Entries(
            calm=np.arange(self.pools),
            conditions=np.repeat(condition_pools, self.loss_states, axis=0).ravel(),
            down=np.ravel(self.chain_pools),
            bursts=np.asarray(self.draw_pool),
            detours=none if self.detours is None else np.asarray(self.detours.pool),
            legs=none if self.detours is None else np.asarray(self.detours.leg_pool),
            nothing=np.zeros(1, int),  # it adds zeros, so any pool will do
        )


def rerouted(params: Params, topology: Topology) -> Topology:
    """Return `topology` with its routes' shares moved to `params`. Pooled keys have none to move."""
    return topology.spending.rerouted(params, topology)


def buffered_sites(network: Network) -> list[Site]:
    """Return the sites of a `Topology`, in its order: all of the network's but the trusted nodes."""
    return [site for site in network.sites if site.role != "trusted"]


def hops_of(links: Sequence[Link], length_scale: Real, replayed: Condition | None = None) -> Hops:
    """Return `links` as arrays. `replayed` gives the state of each, which by default is undisturbed.

    `length_scale` is the factor that the links' lengths already include.
    """
    if replayed is None:
        replayed = (UNDISTURBED,) * len(links)
    rates = []
    for link, state in zip(links, replayed, strict=True):
        rates.append(link.rate_bps if state.rate_bps is None else state.rate_bps)
    return Hops(
        length_km=np.array([link.length_km for link in links], float),
        fixed_loss_db=Given.of([link.fixed_loss_db for link in links]),
        extra_loss_db=np.array([link.extra_loss_db for link in links], float),
        loss_db=Given.of([_measured_db(link) for link in links]),
        fixed_share=np.array([link.added_fixed.share if link.added_fixed else 0 for link in links], float),
        rate_bps=Given.of(rates),
        replayed_db=np.array([state.loss_db for state in replayed], float),
        length_scale=float(length_scale),
    )


def _measured_db(link: Link) -> float | None:
    """Return the measured part of a link's loss, without the fixed loss that splitting it has added."""
    if link.loss_db is None or link.added_fixed is None:
        return link.loss_db
    return link.loss_db - link.added_fixed.share * link.added_fixed.db
