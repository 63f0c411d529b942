"""What can be said of a study without simulating: its links, each pool's key margin, and warnings.

`Screen` gathers this from `margins`, `keycheck` and `settling`. `+experiment=check` reports nothing else, and
the other experiments add parts of it to their results.
"""

import dataclasses
import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qkdjax.core.errors import some
from qkdjax.core.precision import in_float64
from qkdjax.core.wording import counted
from qkdjax.economics import costs
from qkdjax.estimation import margins
from qkdjax.estimation.keycheck import KeyCheck
from qkdjax.estimation.settling import Settling
from qkdjax.model import stability
from qkdjax.model.params import Params
from qkdjax.model.topology import Topology, hops_of
from qkdjax.network.placing import map_places
from qkdjax.study import Study


class Screen:
    """The tables and warnings of a study at `params`, which are its own unless given.

    `pools` has a row for each pool, under the name of its site or link in `node`.
    """

    def __init__(self, study: Study, params: Params | None = None) -> None:
        self._study = study
        self._params = study.params if params is None else params
        self._qkd_links = [link for link in study.network.links if link.qkd]
        hops = hops_of(self._qkd_links, study.params.network.length_scale)
        self._steady = margins.undisturbed(study, self._params, hops)
        self.pools = margins.pool_table(study, self._params, self._steady)

    @functools.cached_property
    def keys(self) -> KeyCheck:
        """The check of whether key can reach the control centres."""
        return KeyCheck(self._study, self._params)

    @functools.cached_property
    def settling(self) -> Settling:
        """How long each pool takes to forget the level at which it began."""
        backup_bps = self.pools["backup_supply_bps"].to_numpy()
        return Settling(self._study, self._params, self._steady.rates, backup_bps)

    @property
    def pool_tables(self) -> dict[str, pd.DataFrame]:
        """The table of the pools, by its name in a result. It is left out if it would repeat the sites'."""
        if self._study.settings.keys.pools_are_sites:
            return {}
        return {"pools": self.pools}

    @functools.cached_property
    def sites(self) -> pd.DataFrame:
        """A row for each site. With pairwise keys it is that of the tightest `pool` on the site's routes."""
        table = margins.site_table(self._study, self._params, self.pools)
        has_key_path = ~(self.keys.cut_off | self.keys.lacks_peer)
        return table.assign(key_path=has_key_path, hours_cut_off=self.keys.hours_cut_off)

    @functools.cached_property
    def links(self) -> pd.DataFrame:
        """The rows of `links.csv`. Each describes one hop, and then the whole chain that the hop is in."""
        chain_of_link = {}
        for number, chain in enumerate(self._study.chains):
            chain_of_link.update(dict.fromkeys(chain.links, number))
        hop_chain = np.array([chain_of_link[link] for link in sorted(chain_of_link)], int)
        table = pd.DataFrame(
            {
                "from": [link.source for link in self._qkd_links],
                "to": [link.target for link in self._qkd_links],
                "length_km": [link.length_km for link in self._qkd_links],
                "loss_db": self._steady.loss_db,
                "rate_bps": self._steady.rate_bps,
                "binds": self.keys.binding[hop_chain],
                "dependent_sites": self.keys.dependants[hop_chain],
            }
        )
        if self._study.settings.keys.pools_are_sites:
            return table
        # With pairwise keys, a pool has the number of its chain.
        pools = self.pools.iloc[hop_chain].reset_index(drop=True)
        return table.assign(
            pool=pools["node"], load_bps=pools["demand_bps"], detour_bps=pools["backup_supply_bps"]
        )

    def layout(self) -> dict[str, pd.DataFrame]:
        """Return the two tables that a map is drawn from, with trusted nodes and links without QKD too."""
        network = self._study.network
        sites = pd.DataFrame([(site.name, site.role) for site in network.sites], columns=["node", "role"])
        places = map_places(network)
        if places:
            points = np.array([places[site.name] for site in network.sites])  # each is x + iy
            sites = sites.assign(x=points.real, y=points.imag)
            has_own_place = [site.x is not None for site in network.sites]
            if not all(has_own_place):
                sites = sites.assign(placed=has_own_place)
        links = [(link.source, link.target, link.length_km, link.qkd) for link in network.links]
        return {
            "map_sites": sites,
            "map_links": pd.DataFrame(links, columns=["from", "to", "length_km", "qkd"]),
        }

    def warnings(self) -> list[str]:
        """Return all that a user should know of the study before trusting a simulation of it."""
        return [
            *self._study.input_warnings,
            *self._dark_link_warnings(),
            *self._supply_warnings(),
            *self._solver_warnings(),
            *self._transformer_warnings(),
            *self.keys.warnings(),
        ]

    def _dark_link_warnings(self) -> Iterator[str]:
        """Warn of the QKD links that make no key."""
        rates = zip(self._qkd_links, self._steady.rate_bps, strict=True)
        dark = [link.label for link, rate_bps in rates if rate_bps <= 0]
        if dark:
            yield (
                f"No key on {counted(len(dark), 'link')}, beyond the curve's reach: "
                f"{some(dark)}. network.insert_trusted=true adds trusted nodes."
            )

    def _supply_warnings(self) -> Iterator[str]:
        """Warn of the pools that get too little key, from the gravest shortage to the mildest."""
        tightest_first = self.pools.iloc[np.argsort(margins.cover(self.pools), kind="stable")]
        slack_bps = self._study.settings.keys.margin_slack * tightest_first["demand_bps"]
        is_starved = tightest_first["margin_bps"] < -slack_bps

        starved = tightest_first[is_starved]
        if len(starved):
            yield (
                f"Supply cannot keep up with mean demand at {self._counted(starved)}: "
                f"{some(starved['node'])}. Lower the loss or demand, or add links or trusted nodes."
            )
        disturbed = tightest_first[~is_starved & self.settling.starved[tightest_first.index]]
        if len(disturbed):
            yield (
                "Once disturbances and the load profile are counted, supply falls short of mean demand at "
                f"{self._counted(disturbed)}: {some(disturbed['node'])}. No buffer makes up for that."
            )
        yield from self.settling.warnings()
        tight = tightest_first[~is_starved & ~tightest_first["meets_margin"]]
        if len(tight):
            yield (
                f"The margin is below δ = {float(self._params.supply.margin):.0%} of demand at "
                f"{self._counted(tight)}: {some(tight['node'])}."
            )

    def _solver_warnings(self) -> Iterator[str]:
        """Warn of the pools at which the study's solver approximates poorly."""
        steps_seconds = any(term.steps for term in self._study.terms)
        if steps_seconds:
            shallow = self._shallow_pools()
            if len(shallow):
                yield (
                    f"Gradients are rough at {self._counted(shallow)}, where b_min is within two seconds' "
                    f"demand of an empty or a full buffer: {some(shallow['node'])}. Values are not affected."
                )
        else:
            noisy = self.pools[self.pools["noise_matters"]]
            if len(noisy):
                yield (
                    f"Second-to-second noise may mislead the event solver at {self._counted(noisy)}, where "
                    f"the margin or the buffer is very small: {some(noisy['node'])}. Use solver=multilevel."
                )

    def _shallow_pools(self) -> pd.DataFrame:
        """Return the pools whose b_min leaves no room for the smoothing that gives stepped gradients."""
        rates = self._steady.rates
        clearance = stability.clearance(rates.buffers.b_min, rates.buffers.b_max)
        is_shallow = clearance < stability.NARROWEST * rates.step_bits
        return self.pools[(self._steady.demand_bps > 0) & is_shallow]

    def _transformer_warnings(self) -> Iterator[str]:
        """Warn of the cost of QKD links that only cross a transformer."""
        count = sum(self._study.network.is_transformer(link) for link in self._qkd_links)
        if count:
            share = float(_share_of_cost(self._params, self._study.topology, float(count)))
            yield (
                f"The devices on {counted(count, 'zero-length QKD link')} across transformers are "
                f"{share:.1%} of Hybrid's cost before risk. "
                "network.transformers=merge makes one site of the buses at a transformer."
            )

    def _counted(self, pools: pd.DataFrame) -> str:
        """Count these pools in the user's words, as in `3 sites` or `1 link`."""
        return counted(len(pools), self._study.pool_noun)


@in_float64
def _share_of_cost(params: Params, topology: Topology, device_pairs: float) -> Float[Array, ""]:
    """Return the share of Hybrid's cost before risk that goes to buy and run this many device pairs."""
    fewer_devices = dataclasses.replace(topology, device_pairs=topology.device_pairs - device_pairs)
    _pqc, _qkd, cost = costs.before_risk(params, topology)
    _pqc, _qkd, cost_without = costs.before_risk(params, fewer_devices)
    return jnp.where(cost > 0, 1 - cost_without / cost, 0)
