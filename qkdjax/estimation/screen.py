"""What can be said of a study without simulating: its links, each pool's key margin, and warnings."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qkdjax.core.errors import some
from qkdjax.core.precision import in_float64
from qkdjax.core.wording import counted
from qkdjax.economics import costs
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.settling import Settling
from qkdjax.model import demand, stability, supply
from qkdjax.model.padding import without_padding
from qkdjax.model.params import Params
from qkdjax.model.rates import SUPPLY, Rates, rate_table
from qkdjax.model.topology import Hops, Topology, buffered_sites, hops_of
from qkdjax.network.placing import map_places
from qkdjax.study import Study


class _Undisturbed(NamedTuple):
    loss_db: Float[Array, " hop"]
    rate_bps: Float[Array, " hop"]
    rates: Rates
    best_link: Float[Array, " pool"]
    demand: Float[Array, " pool"]
    cumulants: Float[Array, "state cumulant pool"]  # calm, in a burst, and in a burst at the busiest hour
    rate_hz: Float[Array, "pool class"]
    bits: Float[Array, " class"]


@in_float64
def _undisturbed(params: Params, topology: Topology, hops: Hops) -> _Undisturbed:
    traffic = params.traffic
    ends = supply.end_rates(params, topology)[: topology.chains]
    carried = demand.carried(traffic, topology, topology.keyed_traffic)
    calm, mean, peak = demand.message_rates(traffic, params.burst_share)
    return _Undisturbed(
        supply.loss_db(params, hops),
        supply.hop_rate(params, hops),
        rate_table(params, topology),
        jnp.maximum(jax.ops.segment_max(ends.ravel(), topology.chain_pools.ravel(), topology.pools), 0),
        demand.mean_demand(traffic, topology).sum(axis=1),
        jnp.stack(
            [demand.cumulants(traffic, carried, rate) for rate in (calm, peak, peak * topology.peak_load)]
        ),
        carried * mean[None],
        demand.message_bits(traffic),
    )


@in_float64
def _share_of_cost(params: Params, topology: Topology, device_pairs: float) -> Float[Array, ""]:
    """What this many device pairs, bought and run, are of Hybrid's cost before risk."""
    fewer = dataclasses.replace(topology, device_pairs=topology.device_pairs - device_pairs)
    (_, _, whole), (_, _, rest) = costs.before_risk(params, topology), costs.before_risk(params, fewer)
    return jnp.where(whole > 0, 1 - rest / whole, 0)


class Screen:
    """`pools` has a row for each key buffer, under the name of its site or link in `node`."""

    def __init__(self, study: Study, params: Params | None = None) -> None:
        self._study, self._params = study, study.params if params is None else params
        self._hops = [link for link in study.network.links if link.qkd]
        hops = hops_of(self._hops, study.params.network.length_scale)
        steady = _undisturbed(self._params, study.padded_topology, hops)
        steady = steady._replace(rates=without_padding(steady.rates, study.padded_topology))
        self._steady = steady
        topology = study.topology
        session, b_min, b_max, phi = steady.rates.buffers
        supplied, needed = steady.rates.table[SUPPLY, : topology.pools], steady.demand
        by_state, step_bits = session[None] + steady.cumulants[:, 0], steady.rates.step_bits
        kappa = stability.lundberg_exponent(supplied - needed, steady.rate_hz, steady.bits)
        backup = np.maximum(supplied - steady.best_link, 0)
        if (ways := topology.detours) is not None:
            relayed = steady.rates.table[SUPPLY, topology.entry_slices.detours]
            backup = np.bincount(ways.pool, relayed, topology.pools)
        noisy = stability.noise_matters(
            supplied[None] - by_state, steady.cumulants[:, 1], step_bits, b_min, b_max
        )
        self.pools = pd.DataFrame(
            {
                "node": study.pools,
                "supply_bps": supplied,
                "demand_bps": needed,
                "role": study.settings.keys.roles(study.network),
                "links": np.bincount(np.ravel(topology.chain_pools), minlength=topology.pools),
                "margin_bps": supplied - needed,
                "meets_margin": stability.meets_margin(supplied, needed, float(self._params.supply.margin)),
                "burst_demand_bps": by_state[-1],
                "backup_supply_bps": backup,
                "b_min": b_min,
                "b_max": b_max,
                "phi": phi,
                "kappa_per_bit": kappa,
                "lundberg_bound": np.where(needed > 0, stability.lundberg_bound(kappa, b_min, b_max), 0),
                "noise_matters": (needed > 0) & noisy,
            }
        )
        self._too_shallow = (needed > 0) & (
            stability.clearance(b_min, b_max) < stability.NARROWEST * step_bits
        )
        self._cover = np.divide(supplied, needed, out=np.full(len(needed), np.inf), where=needed > 0)
        self.pools["weakness"] = [_weakness(pool) for pool in self.pools.itertuples()]

    @functools.cached_property
    def keys(self) -> KeyCheck:
        return KeyCheck(self._study, self._params)

    @functools.cached_property
    def settling(self) -> Settling:
        backup = self.pools["backup_supply_bps"].to_numpy()
        return Settling(self._study, self._params, self._steady.rates, backup)

    @property
    def pool_tables(self) -> dict[str, pd.DataFrame]:
        """The table of the pools, by its name in a result. It is left out if it would repeat the sites'."""
        if self._study.settings.keys.pools_are_sites:
            return {}
        return {"pools": self.pools}

    @functools.cached_property
    def links(self) -> pd.DataFrame:
        """The rows of `links.csv`: each hop, and then what holds for its whole chain."""
        study = self._study
        chain_of = {link: number for number, chain in enumerate(study.chains) for link in chain.links}
        chain = np.array([chain_of[link] for link in sorted(chain_of)], int)
        table = pd.DataFrame(
            {
                "from": [link.source for link in self._hops],
                "to": [link.target for link in self._hops],
                "length_km": [link.length_km for link in self._hops],
                "loss_db": self._steady.loss_db,
                "rate_bps": self._steady.rate_bps,
                "binds": self.keys.binding[chain],
                "dependent_sites": self.keys.dependants[chain],
            }
        )
        if study.settings.keys.pools_are_sites:
            return table
        pools = self.pools.iloc[chain].reset_index(drop=True)
        return table.assign(
            pool=pools["node"], load_bps=pools["demand_bps"], detour_bps=pools["backup_supply_bps"]
        )

    @functools.cached_property
    def sites(self) -> pd.DataFrame:
        """A row for each site. With pairwise keys it is that of the tightest `pool` on the site's routes."""
        study, topology = self._study, self._study.topology
        table = self.pools
        if topology.relaying is not None:
            tightest = np.full(topology.sites, topology.pools)
            order = np.argsort(-self._cover[topology.draw_pool], kind="stable")
            tightest[topology.draw_site[order]] = topology.draw_pool[order]
            none: dict[str, Any] = {
                name: np.zeros(1, kind) for name, kind in table.dtypes.items() if kind.kind in "fib"
            }
            none |= {"node": "none", "meets_margin": True, "weakness": "it needs no link"}
            table = pd.concat([table, pd.DataFrame(none)]).iloc[tightest].reset_index(drop=True)
            named = table["weakness"].where(
                table["node"] == "none", "on " + table["node"] + ", " + table["weakness"]
            )
            has = np.matmul(np.asarray(topology.keyed_traffic), demand.reaches(self._params.traffic).T) > 0
            stranded = (has & (np.asarray(topology.relaying.unrouted) > 0)).any(axis=1)
            table = table.assign(
                pool=table["node"],
                node=study.sites,
                role=[site.role for site in buffered_sites(study.network)],
                links=np.bincount(study.key_graph.site_ends.ravel(), minlength=topology.sites),
                meets_margin=table["meets_margin"] & ~stranded,
                weakness=named.where(~stranded, "it has no key path"),
            )
        return table.assign(key_path=~self.keys.cut_off, hours_cut_off=self.keys.hours_cut_off)

    def warnings(self) -> list[str]:
        pools, noun, warnings = self.pools, self._study.pool_noun, [*self._study.input_warnings]
        stepped = any(term.steps for term in self._study.terms)
        if dark := [
            link.label for link, rate in zip(self._hops, self._steady.rate_bps, strict=True) if rate <= 0
        ]:
            warnings.append(
                f"No key on {counted(len(dark), 'link')}, beyond the curve's reach: "
                f"{some(dark)}. network.insert_trusted=true adds trusted nodes."
            )
        ranked = pools.iloc[np.argsort(self._cover, kind="stable")]
        slack = self._study.settings.keys.margin_slack
        starved = ranked["margin_bps"] < -slack * ranked["demand_bps"]
        if starved.any():
            warnings.append(
                f"Supply cannot keep up with mean demand at {counted(len(ranked[starved]), noun)}: "
                f"{some(ranked['node'][starved])}. Lower the loss or demand, or add links or trusted nodes."
            )
        disturbed = ranked[~starved & self.settling.starved[ranked.index]]
        if len(disturbed):
            warnings.append(
                f"Once disturbances and the load profile are counted, supply falls short of mean demand at "
                f"{counted(len(disturbed), noun)}: {some(disturbed['node'])}. No buffer makes up for that."
            )
        warnings += self.settling.warnings()
        if len(tight := ranked[~starved & ~ranked["meets_margin"]]):
            warnings.append(
                f"The margin is below δ = {float(self._params.supply.margin):.0%} of demand at "
                f"{counted(len(tight), noun)}: {some(tight['node'])}."
            )
        if len(noisy := pools[pools["noise_matters"]]) and not stepped:
            warnings.append(
                f"Second-to-second noise may mislead the event solver at {counted(len(noisy), noun)}, "
                f"where the margin or the buffer is very small: {some(noisy['node'])}. Use solver=multilevel."
            )
        if len(shallow := pools[self._too_shallow]) and stepped:
            warnings.append(
                f"Gradients are rough at {counted(len(shallow), noun)}, where b_min is within two seconds' "
                f"demand of an empty or a full buffer: {some(shallow['node'])}. Values are not affected."
            )
        if transformers := sum(map(self._study.network.is_transformer, self._hops)):
            share = float(_share_of_cost(self._params, self._study.topology, float(transformers)))
            warnings.append(
                f"The devices on {counted(transformers, 'zero-length QKD link')} across transformers are "
                f"{share:.1%} of Hybrid's cost before risk. "
                "network.transformers=merge makes one site of the buses at a transformer."
            )
        return [*warnings, *self.keys.warnings()]

    def layout(self) -> dict[str, pd.DataFrame]:
        """All sites and connections, trusted nodes and links without QKD too, to draw a map from."""
        network = self._study.network
        places = pd.DataFrame([(site.name, site.role) for site in network.sites], columns=["node", "role"])
        if drawn := map_places(network):
            points = np.array([drawn[site.name] for site in network.sites])
            places = places.assign(x=points.real, y=points.imag)
            if not all(placed := [site.x is not None for site in network.sites]):
                places = places.assign(placed=placed)
        edges = [(link.source, link.target, link.length_km, link.qkd) for link in network.links]
        return {
            "map_sites": places,
            "map_links": pd.DataFrame(edges, columns=["from", "to", "length_km", "qkd"]),
        }


def _weakness(pool: Any) -> str:
    """The first thing that drains a pool."""

    def lasts(deficit_bps: float) -> str:
        minutes = pool.b_max / deficit_bps / 60
        return "a full buffer lasts " + (f"{minutes:.2g} min" if minutes < 90 else f"{minutes / 60:,.1f} h")

    if pool.margin_bps < 0:
        return f"supply covers only {pool.supply_bps / pool.demand_bps:.0%} of mean demand"
    if pool.role == "link":
        alone = (
            "its detours are too narrow"
            if pool.backup_supply_bps > 0
            else "it has no detour with key to spare"
        )
    else:
        alone = "it has one link" if pool.links == 1 else "it needs its best link"
    deficit, cause = max(
        (pool.burst_demand_bps - pool.supply_bps, "peak demand outruns supply"),
        (pool.demand_bps - pool.backup_supply_bps, alone),
    )
    return f"{cause}: {lasts(deficit)}" if deficit > 0 else "only several troubles at once drain it"
