"""The network as arrays: everything about sites and links that no differentiable parameter changes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qkdjax.core import limits
from qkdjax.core.declare import Real
from qkdjax.core.errors import InputError, suggest
from qkdjax.inputs.columns import snake
from qkdjax.model.disturbances.script import Replayed
from qkdjax.model.traffic import Traffic
from qkdjax.network.graph import Link, Network, Site
from qkdjax.network.routing import Chain, routes

Floats = np.ndarray | Array
_HOPS = 64  # hops are padded to a multiple of this, so that adding a trusted node seldom compiles anew


class Given(eqx.Module):
    """Values that only some sites or links have."""

    value: Float[Floats, " item"]
    known: Bool[Floats, " item"]

    @classmethod
    def of(cls, values: Sequence[float | None]) -> "Given":
        known = np.array([value is not None for value in values], bool)
        return cls(np.array([value or 0.0 for value in values], float), known)

    def otherwise(self, default: Real | np.ndarray) -> Float[Array, " item"]:
        return jnp.where(self.known, self.value, default)


class Hops(eqx.Module):
    """Fibre spans, each in some condition."""

    length_km: Float[Floats, " hop"]
    fixed_loss_db: Given
    extra_loss_db: Float[Floats, " hop"]
    loss_db: Given
    rate_bps: Given
    replayed_db: Float[Floats, " hop"]


class Topology(eqx.Module):
    """Sites are those with a buffer; trusted nodes appear only as the joints of chains.

    A *condition* is a chain with given replayed losses and rates on its hops. The first conditions
    are the undisturbed chains, in order. A *flow* is one site's traffic as carried by one site.
    """

    traffic: Float[Floats, "site class"]
    centre_km: Float[Floats, " site"]
    neighbour_km: Float[Floats, " site"]
    b_min: Given
    b_max: Given
    phi: Given
    flow_origin: Int[Floats, " flow"]
    flow_carrier: Int[Floats, " flow"]
    chain_ends: Int[Floats, "chain end"]
    condition_chain: Int[Floats, " condition"]
    hop_condition: Int[Floats, " hop"]
    hops: Hops
    loss_step_db: Real
    burst_share: Real
    peak_load: Real
    device_pairs: Real
    trusted_nodes: Real
    quantum_km: Real
    classical_km: Real

    @property
    def sites(self) -> int:
        return len(self.traffic)

    @property
    def entry_site(self) -> Int[np.ndarray, " entry"]:
        """The site of each entry of the rate table; see `model.rates.Rates`. On the host only."""
        live = np.repeat(self.chain_ends[self.condition_chain], 2, axis=0)
        parts = (np.arange(self.sites), live, self.chain_ends, self.flow_carrier, [0])
        return np.concatenate([np.ravel(part) for part in parts]).astype(np.int32)


class Replay(NamedTuple):
    """From `time` on, `chain` is `down` or in `condition`. Each chain ends undisturbed."""

    chain: Int[np.ndarray, " change"]
    time: Int[np.ndarray, " change"]
    down: Int[np.ndarray, " change"]
    condition: Int[np.ndarray, " change"]


# The replayed (loss in dB, rate or None) of each hop of a chain.
_Condition = tuple[tuple[float, float | None], ...]


def buffered_sites(network: Network) -> list[Site]:
    return [site for site in network.sites if site.role != "trusted"]


def hops_of(links: Sequence[Link], replayed: _Condition | None = None) -> Hops:
    replayed = ((0.0, None),) * len(links) if replayed is None else replayed
    rates = [link.rate_bps if rate is None else rate for link, (_, rate) in zip(links, replayed, strict=True)]
    return Hops(
        length_km=np.array([link.length_km for link in links], float),
        fixed_loss_db=Given.of([link.fixed_loss_db for link in links]),
        extra_loss_db=np.array([link.extra_loss_db for link in links], float),
        loss_db=Given.of([link.loss_db for link in links]),
        rate_bps=Given.of(rates),
        replayed_db=np.array([loss for loss, _ in replayed], float),
    )


def build_topology(
    network: Network,
    chains: Sequence[Chain],
    traffic: Traffic,
    events: Sequence[Replayed],
    *,
    end_s: int,
    loss_step_db: float,
    burst_share: float,
    peak_load: float,
) -> tuple[Topology, Replay]:
    sites = buffered_sites(network)
    index = {site.name: i for i, site in enumerate(sites)}
    paths = routes(network)
    flows = []
    for origin, site in enumerate(sites):
        carrier: str | None = site.name
        while carrier is not None:
            flows.append((origin, index[carrier]))
            carrier = paths.parent[carrier] if traffic.aggregation == "routed" else None
        if len(flows) > limits.FLOWS:
            raise InputError(
                f"traffic.aggregation: routing needs over {limits.FLOWS:,} site-to-site flows. "
                "Add control centres, or use traffic.aggregation=local."
            )
    conditions, replay = _conditions(chains, events, end_s)
    hops = [
        (number, network.links[link], replayed)
        for number, (chain, condition) in enumerate(conditions)
        for link, replayed in zip(chains[chain].links, condition, strict=True)
    ]
    hops += hops[-1:] * (
        -len(hops) % _HOPS
    )  # a chain delivers its slowest hop's rate, so this changes nothing
    quantum = [link for link in network.links if link.qkd]
    topology = Topology(
        traffic=_traffic_matrix(sites, list(traffic.classes)),
        centre_km=np.array([paths.centre_km[name] for name in index], float),
        neighbour_km=np.array([paths.neighbour_km[name] for name in index], float),
        b_min=Given.of([site.b_min for site in sites]),
        b_max=Given.of([site.b_max for site in sites]),
        phi=Given.of([site.phi for site in sites]),
        flow_origin=np.array([origin for origin, _ in flows], np.int32),
        flow_carrier=np.array([carrier for _, carrier in flows], np.int32),
        chain_ends=np.array([[index[end] for end in chain.ends] for chain in chains], np.int32).reshape(
            -1, 2
        ),
        condition_chain=np.array([chain for chain, _ in conditions], np.int32),
        hop_condition=np.array([number for number, _, _ in hops], np.int32),
        hops=hops_of([link for _, link, _ in hops], tuple(replayed for _, _, replayed in hops)),
        loss_step_db=loss_step_db,
        burst_share=burst_share,
        peak_load=peak_load,
        device_pairs=float(len(quantum)),
        trusted_nodes=float(len(network.sites) - len(sites)),
        quantum_km=float(sum(link.length_km for link in quantum)),
        classical_km=float(sum(link.length_km for link in network.links)),
    )
    return topology, replay


def _traffic_matrix(sites: Sequence[Site], classes: list[str]) -> Float[np.ndarray, "site class"]:
    matrix = np.array([[site.traffic] * len(classes) for site in sites], float)
    column = {snake(name): k for k, name in enumerate(classes)}
    for i, site in enumerate(sites):
        for name, scale in site.class_traffic:
            if snake(name) not in column:
                raise InputError(
                    f"Site {site.name}: traffic of unknown class {name}. {suggest(name, classes)}"
                )
            matrix[i, column[snake(name)]] = scale
    for name, carried in zip(classes, matrix.T, strict=True):
        if not carried.any():
            raise InputError(
                f"traffic.classes.{name}: no site has this traffic. "
                f"Give a site some, or remove the class with traffic.classes.{name}=null."
            )
    return matrix


def _conditions(
    chains: Sequence[Chain], events: Sequence[Replayed], end_s: int
) -> tuple[list[tuple[int, _Condition]], Replay]:
    """Every condition that the replayed events put a chain in, and when."""
    place = {link: (c, hop) for c, chain in enumerate(chains) for hop, link in enumerate(chain.links)}
    by_chain = defaultdict(list)
    for event in events:
        if event.link in place:
            by_chain[place[event.link][0]].append((place[event.link][1], event))
    known: dict[tuple[int, _Condition], int] = {
        (c, ((0.0, None),) * len(chain.links)): c for c, chain in enumerate(chains)
    }
    changes = [
        (c, time, down, known.setdefault((c, condition), len(known)))
        for c, on_chain in sorted(by_chain.items())
        for time, down, condition in _sweep(on_chain, len(chains[c].links), end_s)
    ]
    return list(known), Replay(*np.array(changes, np.int64).reshape(-1, 4).T)


def _sweep(
    events: list[tuple[int, Replayed]], hops: int, end_s: int
) -> Iterator[tuple[int, bool, _Condition]]:
    """One chain's state after each second at which a replayed event starts or ends."""
    edges = []
    for hop, event in events:
        start, end = (round(min(max(t, 0), end_s)) for t in (event.start_s, event.start_s + event.duration_s))
        if start < end:
            edges += [(start, 1, hop, event), (end, -1, hop, event)]
    edges.sort(key=lambda edge: edge[:2])
    down = 0
    microbels = [0] * hops  # integers, so that steps cancel exactly
    rates: list[float | None] = [None] * hops
    for time, together in groupby(edges, key=lambda edge: edge[0]):
        for _, sign, hop, event in together:
            if event.kind == "loss_step":
                microbels[hop] += sign * round(event.value * 1e5)
            elif event.kind == "rate":
                rates[hop] = event.value if sign > 0 else None
            else:
                down += sign
        yield time, down > 0, tuple(zip((loss / 1e5 for loss in microbels), rates, strict=True))
