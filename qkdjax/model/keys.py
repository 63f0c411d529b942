"""The `keys=` section of the config: key is kept in one pool a site, as in the paper, or in one pool a link.

`Keys` lists what the host asks of either kind: which pools there are, how to lay them out, and how to speak
of them. The topology that it gives carries the rest, as a `model.topology.Spending`.
"""

import abc
import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from qkdjax.core import config
from qkdjax.core.declare import setting
from qkdjax.core.errors import InputError, suggest
from qkdjax.model import padding, pairwise
from qkdjax.model.params import Buffer, KeyManagers, Params, as_leaf, moves_demand, moves_rates
from qkdjax.model.topology import Topology, buffered_sites
from qkdjax.model.traffic import Traffic
from qkdjax.network.graph import Network
from qkdjax.network.keygraph import KeyGraph
from qkdjax.network.routing import Chain

# The numbers for which routes are chosen. Two studies of one layout with equal numbers have equal routes.
RoutedFor = tuple[np.ndarray, ...]

_IDLE_POOL = "none"  # the name of the only pool of pairwise keys on a network without QKD


class PoolNames(NamedTuple):
    """The names under which a mapping in `buffer.*` can give one pool a value."""

    own: Sequence[str]
    ends: Sequence[str] = ()  # the sites of a chain, which count only if none of its own names is given


def _name(default: str) -> str:
    return setting(default, "", "Where key is kept; choose it with `keys=`", source="")


class Keys(KeyManagers):
    """Where key is kept. `Pooled` and `Pairwise` are the two kinds."""

    name: str = _name("")

    noun: ClassVar[str]  # what has a pool, in messages
    pools_are_sites: ClassVar[bool]  # if so, one table describes both
    margin_slack: ClassVar[float]  # a pool that lacks at most this share of its demand is not called starved
    key_check_caveat: ClassVar[str]  # what to add to the remedy for a failed key check

    # Which pools there are.

    @abc.abstractmethod
    def pools(self, sites: Sequence[str], chains: Sequence[Chain]) -> tuple[str, ...]:
        """Return the name of each pool."""

    @abc.abstractmethod
    def known_as(self, sites: Sequence[str], chains: Sequence[Chain]) -> list[PoolNames]:
        """Return for each pool the names that can give it a value."""

    @abc.abstractmethod
    def roles(self, network: Network) -> str | list[str]:
        """Return the `role` column of a table of the pools: one value for all, or one for each."""

    # How they are laid out.

    @abc.abstractmethod
    def check_traffic(self, traffic: Traffic) -> None:
        """Raise `InputError` if these keys cannot carry the traffic as it is configured."""

    @abc.abstractmethod
    def links_peers(self, traffic: Traffic) -> bool:
        """Return whether traffic to a neighbour needs a key path to that very site."""

    @abc.abstractmethod
    def moves_routes(self, key: str) -> bool:
        """Return whether another value of this leaf may give other routes."""

    @abc.abstractmethod
    def routed_chains(self, chains: Sequence[Chain]) -> int:
        """Return the number of chains over which routes must be chosen."""

    @abc.abstractmethod
    def routed_for(self, params: Params, pooled: Topology) -> RoutedFor:
        """Return all that the routes take from `params`. That is far quicker than to choose them."""

    @abc.abstractmethod
    def topology(self, pooled: Topology, graph: KeyGraph, routed_for: RoutedFor) -> Topology:
        """Return the topology of these keys, from the one with a pool at each site."""

    @abc.abstractmethod
    def padded(self, topology: Topology, first: Topology | None) -> Topology:
        """Return `topology` in the array lengths that it shares with the `first` of its related studies."""

    # How to speak of them.

    @abc.abstractmethod
    def supply_rule(self, params: Params) -> str:
        """Return a clause that says why a pool's supply grows with its demand."""

    def _fix_for_unknown(self, name: str, known: Sequence[str]) -> str:
        """Return what to tell a user who gave a value to `name`, which is none of the `known` names."""
        return suggest(name, known)

    def by_pool(self, buffer: Buffer, sites: Sequence[str], chains: Sequence[Chain]) -> Buffer:
        """Return `buffer` with each mapping from names turned into an array with a value for each pool."""
        resolved = {}
        for field, value, declared in config.entries(buffer):
            key = f"buffer.{field}"
            if isinstance(value, dict):
                value = self._from_mapping(key, value, declared.default, self.known_as(sites, chains))
            if np.ndim(value):
                count = len(self.pools(sites, chains))
                if len(value) != count:
                    raise InputError(
                        f"{key}: give one value, or one for each of the {count} {self.noun}s, "
                        f"not {len(value)}."
                    )
            resolved[field] = value
        return dataclasses.replace(buffer, **resolved)

    def _from_mapping(
        self, key: str, given: dict[str, float], default: float, pools: list[PoolNames]
    ) -> np.ndarray:
        """Return each pool's value: the one `given` under its own name, or else the smaller of its ends'."""
        known: dict[str, None] = {}  # a set that keeps its order, so that suggestions do too
        for names in pools:
            known.update(dict.fromkeys([*names.own, *names.ends]))
        for name in given:
            if name != "default" and name not in known:
                fix = self._fix_for_unknown(name, list(known))
                raise InputError(f"{key}: there is no {self.noun} {name}. {fix}")

        values = np.full(len(pools), given.get("default", default))
        for pool, names in enumerate(pools):
            own = [given[name] for name in names.own if name in given]
            at_ends = [given[name] for name in names.ends if name in given]
            if own or at_ends:
                values[pool] = min(own or at_ends)
        return values


class Pooled(Keys):
    """A site keeps the key of all its links in one buffer, and spends it on traffic to anywhere."""

    name: str = _name("pooled")

    noun: ClassVar[str] = "site"
    pools_are_sites: ClassVar[bool] = True
    margin_slack: ClassVar[float] = 0.0
    key_check_caveat: ClassVar[str] = (
        " The paper's pooled keys hide what this costs in service; keys=pairwise shows it."
    )

    def pools(self, sites: Sequence[str], chains: Sequence[Chain]) -> tuple[str, ...]:
        return tuple(sites)

    def known_as(self, sites: Sequence[str], chains: Sequence[Chain]) -> list[PoolNames]:
        return [PoolNames(own=[site]) for site in sites]

    def roles(self, network: Network) -> list[str]:
        return [site.role for site in buffered_sites(network)]

    def check_traffic(self, traffic: Traffic) -> None:
        """Accept any traffic."""

    def links_peers(self, traffic: Traffic) -> bool:
        return False

    def moves_routes(self, key: str) -> bool:
        return False

    def routed_chains(self, chains: Sequence[Chain]) -> int:
        return 0

    def routed_for(self, params: Params, pooled: Topology) -> RoutedFor:
        return ()

    def topology(self, pooled: Topology, graph: KeyGraph, routed_for: RoutedFor) -> Topology:
        return pooled

    def padded(self, topology: Topology, first: Topology | None) -> Topology:
        return topology

    def supply_rule(self, params: Params) -> str:
        if params.supply.sharing == "max_min":
            claim = "a site claims its demand plus a margin"
        else:
            claim = "a site claims key in proportion to its weighted demand"
        return (
            f"under supply.sharing={params.supply.sharing} {claim}, so the sites that gain take key from "
            "the other ends of their links"
        )

    def _fix_for_unknown(self, name: str, known: Sequence[str]) -> str:
        if "–" in name:
            return "Values by link need keys=pairwise."
        return suggest(name, known)


class Pairwise(Keys):
    """Each link has a pool that only its two ends know, and key is relayed hop by hop."""

    name: str = _name("pairwise")
    detours: int = setting(
        2, "", "The most ways round a link that relay key to it while it is down", low=0, high=8, source=""
    )

    noun: ClassVar[str] = "link"
    pools_are_sites: ClassVar[bool] = False
    # Routing fills a link to exactly its rate, which rounding must not make a shortfall.
    margin_slack: ClassVar[float] = 1e-3
    key_check_caveat: ClassVar[str] = ""

    def pools(self, sites: Sequence[str], chains: Sequence[Chain]) -> tuple[str, ...]:
        return chain_names(chains) or (_IDLE_POOL,)

    def known_as(self, sites: Sequence[str], chains: Sequence[Chain]) -> list[PoolNames]:
        """Know a link by its name, also with a plain hyphen, and else by those of its sites."""
        if not chains:
            return [PoolNames(own=[_IDLE_POOL])]
        return [
            PoolNames(own=[name, name.replace("–", "-")], ends=chain.ends)
            for name, chain in zip(chain_names(chains), chains, strict=True)
        ]

    def roles(self, network: Network) -> str:
        return "link"

    def check_traffic(self, traffic: Traffic) -> None:
        if traffic.aggregation == "routed":
            raise InputError(
                "traffic.aggregation: keys=pairwise already routes all traffic. Set it to local."
            )

    def links_peers(self, traffic: Traffic) -> bool:
        return traffic.peers == "linked"

    def moves_routes(self, key: str) -> bool:
        return moves_rates(key) or moves_demand(key)

    def routed_chains(self, chains: Sequence[Chain]) -> int:
        return len(chains)

    def routed_for(self, params: Params, pooled: Topology) -> RoutedFor:
        # Routes ignore the buffers, whose values by pool would only make `steady` compile again.
        params = dataclasses.replace(params, buffer=jax.tree.map(as_leaf, Buffer()))
        # A study may be made while JAX traces a user's function, and the routes need numbers at once.
        with jax.ensure_compile_time_eval():
            return pairwise.steady(params, pooled)

    def topology(self, pooled: Topology, graph: KeyGraph, routed_for: RoutedFor) -> Topology:
        return pairwise.pairwise_topology(pooled, graph, pairwise.Steady(*routed_for), self.detours)

    def padded(self, topology: Topology, first: Topology | None) -> Topology:
        return padding.padded_like(topology, first, self.detours)

    def supply_rule(self, params: Params) -> str:
        return "a detour relays more key to a link that carries more"


KEYS: dict[str, type[Keys]] = {"pooled": Pooled, "pairwise": Pairwise}


def chain_names(chains: Sequence[Chain]) -> tuple[str, ...]:
    """Name each chain after its sites: A–B, and then A–B#2 for a second chain between the same two."""
    seen: Counter[str] = Counter()
    names = []
    for chain in chains:
        name = "–".join(chain.ends)
        seen[name] += 1
        if seen[name] > 1:
            name = f"{name}#{seen[name]}"
        names.append(name)
    return tuple(names)
