"""What could be built on the study's fibre, what each choice costs, and what protecting traffic is worth."""

from collections import Counter
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core.errors import InputError
from qkdjax.core.precision import in_float64
from qkdjax.economics import costs, risk, value
from qkdjax.economics.cashflow import HOURS_A_YEAR
from qkdjax.economics.metrics import compute_metrics
from qkdjax.model import demand, supply
from qkdjax.model.deployment import on_pqc
from qkdjax.model.params import ARCHITECTURES, Params
from qkdjax.model.service import exposure_of, site_unavailability
from qkdjax.model.topology import Topology, hops_of
from qkdjax.network import trusted
from qkdjax.network.build import Equipped, fibres_between, read_build
from qkdjax.network.graph import Network
from qkdjax.network.keyflow import CENTRE
from qkdjax.readers.options import Longhaul
from qkdjax.studies.optimize import sizing
from qkdjax.studies.optimize.options import Options
from qkdjax.study import Study

_EASED = 0.7  # of what a pool that proved weak had to carry
_hop_rate, _max_min = in_float64(supply.hop_rate), in_float64(supply.max_min)
_proportional = in_float64(supply.proportional)
BySite: TypeAlias = Any  # an array by site and class: JAX's while it is computed, NumPy's afterwards


class Items(NamedTuple):
    """One number for each thing that a design buys."""

    device_pair: Any
    trusted_node: Any
    lease_km: Any  # at the usual price
    own_lease: Any  # $1 a year of a link's own price
    site: Any  # key management
    bit: Any  # of storage


class Worth(NamedTuple):
    """The economics, which are linear in what is bought and in what is protected."""

    npv: Items
    capital: Items  # in year 0
    pqc_npv: Any  # of building nothing
    secrets: BySite  # the present value of the losses that QKD avoids
    downtime: BySite  # that of the penalties for an unavailability of 1
    on_pqc: BySite  # the unavailability
    with_key: BySite  # that if no pool is ever short
    demand_bps: BySite


@in_float64
def worth(params: Params, topology: Topology, architecture: Int[Array, ""]) -> Worth:
    finance, traffic = params.finance, params.traffic

    def spent(more: Items) -> tuple[Array, Array]:
        first_pool = topology.b_max.otherwise(params.buffer.b_max)[0]
        fields = {
            "device_pairs": more.device_pair,
            "trusted_nodes": more.trusted_node,
            "unpriced_km": more.lease_km,
            "stated_lease": more.own_lease,
            "qkd_sites": more.site,
            "stores": more.bit / first_pool * (jnp.arange(topology.pools) == 0),
        }
        grown = eqx.tree_at(
            lambda tree: [getattr(tree, name) for name in fields],
            topology,
            [getattr(topology, name) + extra for name, extra in fields.items()],
        )
        return costs.before_risk(params, grown)[architecture], costs.capital(params, grown).spent[
            architecture, 0
        ]

    year = jnp.arange(finance.years + 1, dtype=float)
    hazard = risk.pqc_hazard(params.risk, year, traffic.column("confidential_years"))
    avoided = jnp.matmul(value.discount_factors(finance)[1:], hazard[1:])[None] - value.annuity(finance) * (
        risk.qkd_hazard(params.risk, demand.by_class(traffic, topology.relays))
    )
    penalty = params.prices.sla_hour * HOURS_A_YEAR * value.annuity(finance) * traffic.column("penalty")
    never_short = jnp.zeros((topology.pools, 2, 2))
    down = site_unavailability(params, topology, exposure_of(params, topology, never_short))
    npv, capital = jax.jacfwd(spent)(Items(*[0.0] * len(Items._fields)))
    return Worth(
        npv,
        capital,
        compute_metrics(params, topology, never_short).get("npv", "pqc"),
        avoided * topology.traffic * (params.prices.secret_year * traffic.column("exposure"))[None],
        jnp.where(topology.traffic > 0, penalty[None], 0),
        down[0],
        down[architecture],
        demand.site_demand(traffic, topology, demand.mean_rate(traffic)),
    )


class Candidates:
    """A *route* is fibre between two sites. A *kind* is a chain of devices on one, with some trusted nodes.

    The arrays by kind are in the order of their routes. `bare` is the study with one chain on each route
    and none of the trusted nodes that its keys place.
    """

    def __init__(self, study: Study, options: Options, judging_seeds: int) -> None:
        self.options, self.is_pairwise = options, study.is_pairwise
        self._bare: dict[str, Any] = {"network.trusted": (), "network.insert_trusted": False}
        if isinstance(study.settings.network, Longhaul) and study.settings.network.file is None:
            self._bare["network.trusted_nodes"] = 0
        if options.plans:
            self._bare |= {"network.build": None, "deployment.on_pqc": None}
        # A value for each pool belongs to the study's own pools.
        buffers = {
            f"buffer.{name}": float(np.max(value)) for name, value in vars(study.params.buffer).items()
        }
        self._bare |= buffers if options.plans else {}
        self.bare = bare = study.replace(self._bare | buffers | {"keys": "pooled"})
        self.routes, links = bare.chains, bare.network.links
        if not self.routes:
            raise InputError("network: every link has qkd=false, so there is none to choose. Allow some.")
        self.km = np.array([sum(links[i].length_km for i in route.links) for route in self.routes])
        self.graph = bare.key_graph.with_buildings(bare.key_graph.site_ends[(self.km == 0) & options.plans])
        self.has = np.asarray(bare.topology.keyed_traffic) > 0
        self.to_centre = demand.reaches(bare.params.traffic)[CENTRE] > 0
        self.architecture = ARCHITECTURES.index(options.architecture)
        self.priced_at(bare.params)

        given = self._given(study)
        self._most_trusted = options.max_trusted if "trusted" in options.variables else 0
        counts = sorted({*range(self._most_trusted + 1), *(count for _, count in given)})
        self.route = np.repeat(np.arange(len(self.routes)), len(counts))
        self.trusted = np.tile(counts, len(self.routes))
        self.given = np.array(
            [given[kind] for kind in zip(self.route.tolist(), self.trusted.tolist(), strict=True)]
        )
        self.hops = self.graph.hops[self.route] * (self.trusted + 1)
        self.rate_bps = self._rates(counts).ravel()

        drawn, down = sizing.still_drawn(bare, options), sizing.downtime(bare, self.route, self.hops)
        # A route to the centre adds up the losses of its pools.
        length = 1.5 * (self.graph.fewest_relays().max() + 1)
        allowed = bare.params.traffic.allowed[self.to_centre].min(initial=1) / length
        allowed = min(sizing.allowance(bare, options, judging_seeds), allowed if self.is_pairwise else 1)
        lasts_s = sizing.must_last_s(bare, down, allowed / drawn)
        self.loss = drawn * sizing.dry_share(
            bare, down, lasts_s
        )  # the unavailability that such a pool causes
        self.bits_per_bps = lasts_s * sizing.bits_a_second(drawn)
        self.headroom = np.full(len(bare.sites), 1 + float(bare.params.supply.margin))  # with pooled keys
        # With pairwise keys: the most mean load for one chain, by its rate and by what its pool can hold.
        stored_bps = options.b_max[1] / np.maximum(self.bits_per_bps, 1e-9)
        self.load_bps = np.minimum(self.rate_bps / self.headroom[0], stored_bps)
        self.least, self.most = self._bounds()

    def priced_at(self, params: Params) -> None:
        self.worth: Worth = worth(params, self.bare.topology, self.architecture)

    def price(self, items: Items) -> Float[np.ndarray, " kind"]:
        """Of one chain, by one of the price lists in `worth`."""
        links = self.bare.network.links
        hops = [[links[i] for i in route.links] for route in self.routes]
        usual = np.array([sum(hop.length_km for hop in own if hop.lease_km_year is None) for own in hops])
        stated = np.array([sum(hop.length_km * (hop.lease_km_year or 0) for hop in own) for own in hops])
        lease = (items.lease_km * usual + items.own_lease * stated)[self.route]
        storage = 2 * self.options.b_max[0] * items.bit if self.is_pairwise else 0
        return self.hops * items.device_pair + (self.hops - 1) * items.trusted_node + lease + storage

    def end_rates(self) -> Float[np.ndarray, "kind end"]:
        """With pooled keys: what each end gets of one chain, if the sites protect all their traffic."""
        params, ends = self.bare.params, self.graph.site_ends[self.route]
        if params.supply.sharing == "max_min":
            return _max_min(
                self.rate_bps, (1 + params.supply.margin) * self.worth.demand_bps.sum(axis=1)[ends]
            )
        weights = [kind.weight for kind in params.traffic.classes.values()]
        return _proportional(self.rate_bps, (self.worth.demand_bps @ weights)[ends])

    def changes(
        self, pairs: Int[np.ndarray, " kind"], protected: Bool[np.ndarray, "site class"]
    ) -> dict[str, Any]:
        """The study keys that build `pairs`, and leave all but the `protected` traffic on PQC."""
        links, kinds = self.bare.network.links, np.flatnonzero(pairs)
        if not self.options.plans:
            placed = {
                frozenset((links[i].source, links[i].target)): [links[i].source, links[i].target, count]
                for route, count in zip(self.route[kinds], self.trusted[kinds].tolist(), strict=True)
                for i in self.routes[route].links
                if count
            }
            return self._bare | {"network.trusted": list(placed.values())}
        parallel = self.parallel()
        entries = []
        for kind in kinds:
            route, load = self.route[kind], float(f"{self.load_bps[kind]:.4g}") if self.is_pairwise else None
            source, target = self.routes[route].ends
            counts = int(pairs[kind]), int(self.trusted[kind]), int(parallel[route])
            entries.append(Equipped(source, target, *counts, load).entry())
        left = on_pqc(
            protected | ~self.has & protected.any(axis=1, keepdims=True), self.bare.sites, self.classes
        )
        return self._bare | {"network.build": entries, "deployment.on_pqc": left}

    def equipped(self, pairs: np.ndarray, protected: np.ndarray | None = None) -> Bool[np.ndarray, " site"]:
        """The sites that manage keys."""
        linked = np.isin(np.arange(len(self.has)), self.graph.site_ends[self.route[pairs > 0]])
        return linked if protected is None else linked | protected.any(axis=1)

    def equipment(self, pairs: np.ndarray, protected: np.ndarray) -> float:
        """The capital for devices, trusted nodes and key management, beyond what is already built."""
        prices = self.worth.capital._replace(bit=0.0)
        sites = self.equipped(pairs, protected).sum() - self.equipped(self.least).sum()
        return float(self.price(prices) @ (pairs - self.least) + prices.site * sites)

    @property
    def classes(self) -> list[str]:
        return list(self.bare.params.traffic.classes)

    def parallel(self) -> list[int]:
        """Which of the routes between its two sites each one is, from 1."""
        seen: Counter[frozenset[str]] = Counter()
        numbers = []
        for route in self.routes:
            seen[frozenset(route.ends)] += 1
            numbers.append(seen[frozenset(route.ends)])
        return numbers

    def _given(self, study: Study) -> Counter[tuple[int, int]]:
        """The study's own chains, by route and number of trusted nodes on each span."""
        given: Counter[tuple[int, int]] = Counter()
        if self.options.plans and (entries := study.settings.network.build) is not None:
            for entry in read_build(entries, "network.build"):
                route = fibres_between(self.routes, entry.source, entry.target, "")[entry.parallel - 1]
                given[route, entry.trusted] += entry.pairs
            return given
        for number, (bare, chain) in enumerate(zip(self.routes, study.chains, strict=True)):
            given[number, len(chain.links) // len(bare.links) - 1] = 1
        return given

    def _rates(self, counts: list[int]) -> Float[np.ndarray, "route count"]:
        """A span's slowest hop is its first, which has any splitter."""
        network, params = self.bare.network, self.bare.params
        sites = {site.name: site for site in network.sites}
        spans, first = [i for route in self.routes for i in route.links], []
        for link in (network.links[i] for i in spans):
            alone = Network("", (sites[link.source], sites[link.target]), (link,))
            for count in counts:
                split = trusted.split(
                    alone, {0: count}, float(params.fiber.fixed_loss_db), key=self.options.key
                )
                first.append(split.links[0])
        rates = _hop_rate(params, hops_of(first, params.network.length_scale)).reshape(len(spans), -1)
        return np.minimum.reduceat(rates, np.cumsum(self.graph.hops) - self.graph.hops)

    def _bounds(self) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " kind"]]:
        options, links = self.options, self.bare.network.links
        if not options.plans:
            return np.zeros_like(self.given), np.where(self.trusted <= self._most_trusted, 1, self.given)
        marked = {}
        for name in ("built", "barred"):
            routes = (
                fibres_between(self.routes, source, target, f"{options.key}.{name}")
                for source, target in getattr(options, name)
            )
            marked[name] = np.isin(self.route, [route for parallel in routes for route in parallel])
        in_file = np.array([all(links[i].built for i in route.links) for route in self.routes], bool)
        built = marked["built"] | in_file[self.route]
        # A link that is built keeps its chains, or has one without trusted nodes.
        empty = np.bincount(self.route, self.given, len(self.routes))[self.route] == 0
        least = np.where(built & ~marked["barred"], np.where(empty, self.trusted == 0, self.given), 0)
        useful = (self.rate_bps > 0) & (self.trusted <= self._most_trusted) & ~marked["barred"]
        return least, np.maximum(np.where(useful & ~self._outdone(), options.max_pairs, 0), least)

    def _outdone(self) -> Bool[np.ndarray, " kind"]:
        """Kinds that cost more than another on their route, and carry no more."""
        shape = len(self.routes), -1
        carries = (self.load_bps if self.is_pairwise else self.rate_bps).reshape(shape)
        before = np.maximum.accumulate(np.pad(carries, ((0, 0), (1, 0))), axis=1)[:, :-1]
        return (carries <= before).ravel()

    def tighten(
        self, pools: np.ndarray, pairs: np.ndarray, carried_bps: np.ndarray, supplied_bps: np.ndarray
    ) -> None:
        """Ask more of the next structure where these `pools` of the last one proved weak."""
        if self.is_pairwise:
            kinds = np.repeat(np.arange(len(pairs)), pairs)[pools]
            np.minimum.at(self.load_bps, kinds, np.maximum(_EASED * carried_bps[pools], 1e-3))
            self.most = np.maximum(self.most, self._bounds()[1])
            return
        cover = supplied_bps[pools] / np.maximum(carried_bps[pools], 1e-9)
        self.headroom[pools] = np.maximum(self.headroom[pools], cover) / _EASED
