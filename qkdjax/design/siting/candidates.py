"""What could be built on a study's fibre, what each choice costs, and which traffic needs it.

A *run* is the fibre between two sites. A *kind* is a chain of devices on one run, with some number of trusted
nodes. A *structure* says how many chains of each kind are built, and which traffic they protect.
"""

import copy
import dataclasses
import functools
import hashlib
from collections import Counter
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core.errors import InputError
from qkdjax.core.precision import in_float64
from qkdjax.design.options import Options
from qkdjax.design.sizing import repairs
from qkdjax.design.worth import Items, Worth, worth
from qkdjax.estimation.unseen import sla_allowance
from qkdjax.model import demand, supply
from qkdjax.model.deployment import on_pqc
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.model.topology import hops_of
from qkdjax.network import trusted
from qkdjax.network.build import Equipped, fibres_between, read_build
from qkdjax.network.graph import Network
from qkdjax.network.keyflow import CENTRE
from qkdjax.network.keygraph import KeyGraph
from qkdjax.readers.options import Longhaul
from qkdjax.study import Study

SMALL = 24  # runs; up to so many, the program may choose any links, and the search tries larger moves

_hop_rate = in_float64(supply.hop_rate)
_max_min = in_float64(supply.max_min)
_proportional = in_float64(supply.proportional)


class Structure(NamedTuple):
    """A network without its buffers."""

    chains: Int[np.ndarray, " kind"]
    protected: Bool[np.ndarray, "site class"]

    @property
    def name(self) -> str:
        """A name that only equal structures share."""
        content = self.chains.astype(np.int64).tobytes() + self.protected.tobytes()
        return hashlib.sha256(content).hexdigest()[:24]


class Candidates:
    """The kinds that a search may choose from. The arrays by kind are in the order of their runs.

    `bare` is the study with one chain on each run, pooled keys, and none of the trusted nodes that its keys
    place. In `graph`, each run takes the place of a chain. `given` is the study's own structure.
    """

    def __init__(self, study: Study, options: Options, judging_seeds: int) -> None:
        self.study = study
        self.options = options
        self.judging_seeds = judging_seeds
        self.architecture = ARCHITECTURES.index(options.architecture)
        self.unseen = sla_allowance(study, judging_seeds)
        self.is_pairwise = study.is_pairwise
        self.most_detours = getattr(study.settings.keys, "detours", 0)  # pooled keys have none
        # A value for each pool belongs to the study's own pools, so other pools get the largest.
        self._buffer_keys = {
            f"buffer.{name}": float(np.max(value)) for name, value in vars(study.params.buffer).items()
        }
        self.bare_keys = self._keys_of_bare_fibre()
        self.bare = study.replace(self.bare_keys | self._buffer_keys | {"keys": "pooled"})

        # The runs.
        self.runs = self.bare.chains
        if not self.runs:
            raise InputError("network: every link has qkd=false, so there is none to choose. Allow some.")
        self._links = [[self.bare.network.links[link] for link in run.links] for run in self.runs]
        self.km = np.array([sum(link.length_km for link in links) for links in self._links])
        self.graph = self._graph_of_runs()
        self._parts = functools.lru_cache(maxsize=1024)(self._parts_of)
        self.is_small = len(self.runs) <= SMALL

        # The traffic.
        self.classes = list(study.params.traffic.classes)
        self.has = np.asarray(self.bare.topology.keyed_traffic) > 0
        self.reaches = demand.reaches(study.params.traffic)
        self.to_centre = self.reaches[CENTRE] > 0
        # This is a centre's own traffic to the centre, which with pairwise keys spends none.
        self.at_home = np.outer(self.graph.node == self.graph.centre, self.to_centre) & self.is_pairwise
        self.worth: Worth = worth(self.bare.params, self.bare.topology, self.architecture)
        self.needed = self._needed()
        gain = self.worth.secrets + self.worth.downtime * (self.worth.on_pqc - self.worth.best_on_qkd)
        self.wanted = self.needed | (self.has & (gain > 0))

        # The kinds.
        given = Counter(self._given_chains())
        self._most_trusted = options.max_trusted if "trusted" in options.variables else 0
        counts = sorted({*range(self._most_trusted + 1), *(count for _, count in given)})
        self.run = np.repeat(np.arange(len(self.runs)), len(counts))
        self.trusted = np.tile(counts, len(self.runs))  # on each span
        self.hops = self.graph.hops[self.run] * (self.trusted + 1)
        self.rate_bps = self._rates(counts).ravel()
        self.down = repairs.downtime(self.bare, self.run, self.hops)
        self._quantities = self._items_of_kinds()

        chains = [given[kind] for kind in zip(self.run.tolist(), self.trusted.tolist(), strict=True)]
        self.given = Structure(np.array(chains), np.asarray(study.topology.keyed_traffic) > 0)
        self.least, self.most = self._bounds()
        self.live = self.by_run(self.most * (self.rate_bps > 0)) > 0  # the runs that can make key
        self.most_on_run = np.maximum(self.by_run(self.least), options.max_pairs)
        self.usual_kind = self._usual_kinds()
        ends = self.graph.ends
        self.can_be_ringed = self.live & ~self.graph.bridges(self.live) & (ends[:, 0] != ends[:, 1])

    def priced_at(self, params: Params) -> Self:
        """Return the same candidates at other prices or risks."""
        other = copy.copy(self)
        other.worth = worth(params, self.bare.topology, self.architecture)
        return other

    def by_run(self, by_kind: np.ndarray) -> np.ndarray:
        """Add up the values of each run's kinds."""
        return by_kind.reshape(len(self.runs), -1).sum(axis=1)

    def kinds_on(self, run: int) -> Int[np.ndarray, " kind"]:
        """Return the numbers of a run's kinds, from the fewest trusted nodes to the most."""
        return np.arange(len(self.run)).reshape(len(self.runs), -1)[run]

    def price(self, items: Items) -> Float[np.ndarray, " kind"]:
        """Return the price of one chain without its storage, by one of the price lists in `worth`."""
        return np.array(items, float) @ self._quantities

    def equipped(self, structure: Structure) -> Bool[np.ndarray, " site"]:
        """Mark the sites that manage keys."""
        manages = np.asarray(structure.protected.any(axis=1))
        manages[self.graph.site_ends[self.run[structure.chains > 0]]] = True
        return manages

    def equipment(self, structure: Structure, items: Items) -> float:
        """Return the price of a structure's chains and key management."""
        return float(self.price(items) @ structure.chains + items.site * self.equipped(structure).sum())

    def within_reach(self, used: Bool[np.ndarray, " run"]) -> Bool[np.ndarray, "site class"]:
        """Mark the traffic that has all the key paths that it needs, if these runs are `used`."""
        graph = self.graph
        used = used & self.live
        parts = self._parts(used.tobytes())
        has_chain = np.zeros(len(parts), bool)
        has_chain[graph.site_ends[used]] = True
        is_joined = parts == parts[graph.centre]
        if not self.is_pairwise:
            return self.has & (is_joined & has_chain)[:, None]
        # A building with a centre but no chain has no key at all.
        is_joined &= np.bincount(graph.node, has_chain)[graph.node] > 0
        reaches_neighbours = has_chain
        if graph.peers is not None:
            first, second = parts[graph.peers].T
            reaches_neighbours = np.ones(len(parts), bool)
            reaches_neighbours[graph.peers[first != second]] = False
        return self.has & is_joined[:, None] & (self.to_centre[None] | reaches_neighbours[:, None])

    def allows(self, chains: Int[np.ndarray, " kind"]) -> bool:
        """Return whether these chains keep to their bounds, and all new ones are joined to a centre."""
        within_bounds = ((self.least <= chains) & (chains <= self.most)).all()
        if not within_bounds or (self.by_run(chains) > self.most_on_run).any():
            return False
        return not (self._strays(chains) & (self.by_run(chains - self.least) > 0)).any()

    def nearest_allowed(self, structure: Structure) -> Structure:
        """Return the structure within the bounds on its chains, and without what has no key path then."""
        chains = np.clip(structure.chains, self.least, self.most)
        # A chain of a kind that is not allowed gives way to one of its run's usual kind.
        is_emptied = (self.by_run(chains) == 0) & (self.by_run(structure.chains) > 0) & self.live
        chains[self.usual_kind[is_emptied]] = 1
        is_crowded = self.by_run(chains) > self.most_on_run
        chains = np.where((is_crowded | self._strays(chains))[self.run], self.least, chains)
        return Structure(chains, structure.protected & self.within_reach(self.by_run(chains) > 0))

    def _strays(self, chains: Int[np.ndarray, " kind"]) -> Bool[np.ndarray, " run"]:
        """Mark the runs that these chains do not join to any centre."""
        parts = self._parts((self.by_run(chains) > 0).tobytes())
        has_centre = np.zeros(len(parts), bool)
        has_centre[parts[self.graph.centre]] = True
        return ~has_centre[parts[self.graph.site_ends[:, 0]]]

    def _parts_of(self, used: bytes) -> Int[np.ndarray, " site"]:
        """Return `KeyGraph.parts` of some runs. They are given as bytes, so that `_parts` can cache them."""
        return self.graph.parts(np.frombuffer(used, bool))

    @property
    def built(self) -> Structure:
        """What is built already, without any traffic on it."""
        return Structure(self.least, np.zeros_like(self.has))

    def new_capital(self, structure: Structure) -> float:
        """Return the capital for a structure's chains and key management, beyond what is built already."""
        prices = self.worth.capital
        return self.equipment(structure, prices) - self.equipment(self.built, prices)

    def end_rates(self, demand_bps: Float[np.ndarray, "site class"]) -> Float[np.ndarray, "kind end"]:
        """Return what each end gets of one chain with pooled keys, if the sites' pools carry this demand."""
        params = self.bare.params
        ends = self.graph.site_ends[self.run]
        if params.supply.sharing == "max_min":
            return _max_min(self.rate_bps, (1 + params.supply.margin) * demand_bps.sum(axis=1)[ends])
        weights = [kind.weight for kind in params.traffic.classes.values()]
        return _proportional(self.rate_bps, (demand_bps @ weights)[ends])

    def changes(self, structure: Structure) -> dict[str, Any]:
        """Return the study keys that build a structure. Its chains come in the order of their kinds."""
        parallel = self._parallel_numbers()
        has_twins = self.by_run(structure.chains) > 1
        entries = []
        for kind in np.flatnonzero(structure.chains):
            run = self.run[kind]
            source, target = self.runs[run].ends
            equipped = Equipped(
                source,
                target,
                pairs=int(structure.chains[kind]),
                trusted=int(self.trusted[kind]),
                parallel=parallel[run],
                standby=bool(self.is_pairwise and has_twins[run]),
            )
            entries.append(equipped.entry())
        # A class that an equipped site lacks need not be listed as left on PQC.
        is_unlisted = structure.protected | (~self.has & structure.protected.any(axis=1, keepdims=True))
        left = on_pqc(is_unlisted, self.bare.sites, self.classes)
        return self.bare_keys | self._buffer_keys | {"network.build": entries, "deployment.on_pqc": left}

    def given_kinds(self) -> Int[np.ndarray, " chain"]:
        """Return the kind of each of the study's own chains, in the study's order."""
        return np.array([self._kind(run, count) for run, count in self._given_chains()], int)

    def same_as(self, structure: Structure, other: "Candidates") -> Structure:
        """Return a structure of `other` candidates on the same fibre, all of whose kinds are among ours."""
        chains = np.zeros(len(self.run), int)
        for kind in np.flatnonzero(structure.chains):
            chains[self._kind(other.run[kind], other.trusted[kind])] = structure.chains[kind]
        return structure._replace(chains=chains)

    def _kind(self, run: int, trusted_nodes: int) -> int:
        kinds = self.kinds_on(run)
        return int(kinds[self.trusted[kinds] == trusted_nodes][0])

    def _keys_of_bare_fibre(self) -> dict[str, Any]:
        """Return the keys that take away whatever the search will choose anew."""
        network = self.study.settings.network
        keys: dict[str, Any] = {"network.trusted": (), "network.insert_trusted": False}
        if isinstance(network, Longhaul) and network.file is None:
            keys["network.trusted_nodes"] = 0
        if self.options.plans:
            keys |= {"network.build": None, "deployment.on_pqc": None}
        return keys

    def _graph_of_runs(self) -> KeyGraph:
        graph = dataclasses.replace(self.bare.key_graph, peers=self.study.key_graph.peers)
        if self.options.plans:
            # A plan needs no devices on a run of no length, since its sites stand in one building.
            graph = graph.with_buildings(graph.site_ends[self.km == 0])
        return graph

    def _needed(self) -> Bool[np.ndarray, "site class"]:
        """Mark the traffic that must be on QKD, which is that whose target PQC misses and QKD could meet."""
        if not self.options.plans or self.options.protect == "all":
            return self.has
        params = self.bare.params
        with_pqc = self.worth.on_pqc
        with_qkd = self.worth.best_on_qkd
        if params.sla.scope == "mean":
            with_pqc = with_pqc.sum(axis=0, keepdims=True) / self.has.sum(axis=0)
            with_qkd = with_qkd.sum(axis=0, keepdims=True) / self.has.sum(axis=0)
        return self.has & (with_pqc > params.traffic.allowed) & (with_qkd <= params.traffic.allowed)

    def _parallel_numbers(self) -> list[int]:
        """Return which of the runs between its two sites each one is, from 1."""
        seen: Counter[frozenset[str]] = Counter()
        numbers = []
        for run in self.runs:
            seen[frozenset(run.ends)] += 1
            numbers.append(seen[frozenset(run.ends)])
        return numbers

    def _given_chains(self) -> list[tuple[int, int]]:
        """Return the run of each of the study's own chains, and its number of trusted nodes on each span."""
        entries = self.study.settings.network.build
        if entries is None:
            runs = list(range(len(self.runs)))
        else:
            runs = []
            for entry in read_build(entries, "network.build"):
                parallel = fibres_between(self.runs, entry.source, entry.target, "network.build")
                runs += [parallel[entry.parallel - 1]] * entry.pairs
        # A kind has as many nodes on each span, so a chain whose spans differ is rounded up.
        hops_a_span = np.ceil(self.study.key_graph.hops / self.graph.hops[runs]).astype(int)
        return list(zip(runs, (hops_a_span - 1).tolist(), strict=True))

    def _rates(self, counts: list[int]) -> Float[np.ndarray, "run count"]:
        """Return each run's key rate with each count of trusted nodes on its spans."""
        params = self.bare.params
        sites = {site.name: site for site in self.bare.network.sites}
        fixed_loss_db = float(params.fiber.fixed_loss_db)
        slowest_hops = []
        for links in self._links:
            for link in links:
                alone = Network("", (sites[link.source], sites[link.target]), (link,))
                for count in counts:
                    split = trusted.split(alone, {0: count}, fixed_loss_db, key=self.options.key)
                    slowest_hops.append(split.links[0])  # the first hop has any splitter
        rates = _hop_rate(params, hops_of(slowest_hops, params.network.length_scale))
        first_spans = np.cumsum(self.graph.hops) - self.graph.hops
        return np.minimum.reduceat(rates.reshape(-1, len(counts)), first_spans)

    def _items_of_kinds(self) -> Float[np.ndarray, "item kind"]:
        """Return how much of each of the `Items` one chain of each kind takes."""
        usual_km = np.zeros(len(self.runs))
        own_lease = np.zeros(len(self.runs))
        for run, links in enumerate(self._links):
            usual_km[run] = sum(link.length_km for link in links if link.lease_km_year is None)
            own_lease[run] = sum(link.length_km * (link.lease_km_year or 0) for link in links)
        nothing = np.zeros(len(self.run))
        return np.array(
            Items(self.hops, self.hops - 1, usual_km[self.run], own_lease[self.run], nothing, nothing)
        )

    def _bounds(self) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " kind"]]:
        """Return the fewest and the most chains of each kind."""
        given = self.given.chains
        is_allowed = self.trusted <= self._most_trusted
        if not self.options.plans:
            return np.zeros_like(given), np.where(is_allowed, 1, given)
        is_barred = self.marked("barred")
        built_in_file = np.array([all(link.built for link in links) for links in self._links])
        is_built = (self.marked("built") | built_in_file[self.run]) & ~is_barred
        # A link that is built keeps its chains. If the study gives it none, it has one without trusted nodes.
        has_chains = self.by_run(given)[self.run] > 0
        least = is_built * np.where(has_chains, given, self.trusted == 0)

        rates = self.rate_bps.reshape(len(self.runs), -1)
        with_fewer_nodes = np.maximum.accumulate(np.pad(rates, ((0, 0), (1, 0))), axis=1)[:, :-1]
        is_useful = (rates > with_fewer_nodes).ravel() & is_allowed & ~is_barred
        return least, np.maximum(is_useful * self.options.max_pairs, least)

    def _usual_kinds(self) -> Int[np.ndarray, " run"]:
        """Return the kind by which each run carries half of a typical site's traffic for the least money."""
        wanted = self.needed if self.needed.any() else self.has
        by_site = (self.worth.demand_bps * wanted).sum(axis=1)
        typical_bps = np.median(by_site[wanted.any(axis=1)]) / 2
        chains = np.maximum(typical_bps / np.maximum(self.rate_bps, 1e-9), 1)
        price = np.where(self.most > self.least, chains * self.price(self.worth.npv), np.inf)
        by_run = price.reshape(len(self.runs), -1)
        return np.ravel_multi_index((np.arange(len(by_run)), by_run.argmin(axis=1)), by_run.shape)

    def marked(self, name: str) -> Bool[np.ndarray, " kind"]:
        """Mark the kinds on the links that the option `built` or `barred` lists."""
        runs = []
        for source, target in getattr(self.options, name):
            runs += fibres_between(self.runs, source, target, f"{self.options.key}.{name}")
        return np.isin(self.run, runs)
