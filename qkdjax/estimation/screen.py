"""What can be said of a study without simulating: its links, each site's key margin, and warnings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from qkdjax.core.errors import some
from qkdjax.core.precision import in_float64
from qkdjax.core.wording import counted
from qkdjax.model import demand, stability, supply
from qkdjax.model.params import Params
from qkdjax.model.rates import SUPPLY, rate_table
from qkdjax.model.topology import Hops, Topology, buffered_sites, hops_of
from qkdjax.study import Study


@in_float64
def _undisturbed(params: Params, topology: Topology, hops: Hops) -> dict[str, Any]:
    traffic, rates = params.traffic, rate_table(params, topology)
    ends = supply.end_rates(params, topology)[: len(topology.chain_ends)]
    carried = demand.carried(topology, jnp.asarray(topology.traffic))
    calm, mean, peak = demand.message_rates(traffic, topology.burst_share)
    busiest = peak * topology.peak_load
    return {
        "loss": supply.loss_db(params.fiber, hops),
        "rate": supply.hop_rate(params, hops),
        "supply": rates.table[SUPPLY, : topology.sites],
        "best": jnp.maximum(
            jax.ops.segment_max(ends.ravel(), topology.chain_ends.ravel(), topology.sites), 0
        ),
        "demand": demand.mean_demand(traffic, topology).sum(axis=1),
        "states": jnp.stack([demand.cumulants(traffic, carried, rate) for rate in (calm, peak, busiest)]),
        "rate_hz": carried * mean[None],
        "bits": demand.message_bits(traffic),
        "buffers": rates.buffers,
        "step_bits": rates.step_bits,
    }


class Screen:
    """`links` has the rows of `links.csv`, and `sites` one row for each site with a buffer."""

    def __init__(self, study: Study, params: Params | None = None) -> None:
        params = study.params if params is None else params
        self._margin, self._stepped = float(params.supply.margin), any(term.steps for term in study.terms)
        self._network = study.network
        links = [link for link in study.network.links if link.qkd]
        steady = _undisturbed(params, study.topology, hops_of(links))
        self.links = pd.DataFrame(
            {
                "from": [link.source for link in links],
                "to": [link.target for link in links],
                "length_km": [link.length_km for link in links],
                "loss_db": steady["loss"],
                "rate_bps": steady["rate"],
            }
        )
        session, b_min, b_max, phi = steady["buffers"]
        supplied, needed = steady["supply"], steady["demand"]
        by_state = session[None] + steady["states"][:, 0]
        kappa = stability.lundberg_exponent(supplied - needed, steady["rate_hz"], steady["bits"])
        self.sites = pd.DataFrame(
            {
                "node": study.sites,
                "supply_bps": supplied,
                "demand_bps": needed,
                "role": [site.role for site in buffered_sites(study.network)],
                "links": np.bincount(np.ravel(study.topology.chain_ends), minlength=len(supplied)),
                "margin_bps": supplied - needed,
                "meets_margin": stability.meets_margin(supplied, needed, self._margin),
                "burst_demand_bps": by_state[-1],
                "backup_supply_bps": np.maximum(supplied - steady["best"], 0),
                "b_min": b_min,
                "b_max": b_max,
                "phi": phi,
                "kappa_per_bit": kappa,
                "lundberg_bound": np.where(needed > 0, stability.lundberg_bound(kappa, b_min, b_max), 0),
                "noise_matters": (needed > 0)
                & stability.noise_matters(
                    supplied[None] - by_state, steady["states"][:, 1], steady["step_bits"], b_min, b_max
                ),
            }
        )
        self._too_shallow = (needed > 0) & (
            stability.clearance(b_min, b_max) < stability.NARROWEST * steady["step_bits"]
        )
        self.sites["weakness"] = [_weakness(site) for site in self.sites.itertuples()]

    def warnings(self) -> list[str]:
        sites, warnings = self.sites, []
        dark = self.links[self.links["rate_bps"] <= 0]
        if len(dark):
            warnings.append(
                f"No key on {counted(len(dark), 'link')}, beyond the curve's reach: "
                f"{some(dark['from'] + '–' + dark['to'])}. network.insert_trusted=true adds trusted nodes."
            )
        ranked = sites.iloc[
            np.argsort(sites["supply_bps"] / np.maximum(sites["demand_bps"], 1e-300), kind="stable")
        ]
        starved = ranked["margin_bps"] < 0
        if starved.any():
            warnings.append(
                f"Supply cannot keep up with mean demand at {counted(len(ranked[starved]), 'site')}: "
                f"{some(ranked['node'][starved])}. Lower the loss or demand, or add links or trusted nodes."
            )
        if len(tight := ranked[~starved & ~ranked["meets_margin"]]):
            warnings.append(
                f"The margin is below δ = {self._margin:.0%} of demand at {counted(len(tight), 'site')}: "
                f"{some(tight['node'])}."
            )
        if len(noisy := sites[sites["noise_matters"]]) and not self._stepped:
            warnings.append(
                f"Second-to-second noise may mislead the event solver at {counted(len(noisy), 'site')}, "
                f"where the margin or the buffer is very small: {some(noisy['node'])}. Use solver=multilevel."
            )
        if len(shallow := sites[self._too_shallow]) and self._stepped:
            warnings.append(
                f"Gradients are rough at {counted(len(shallow), 'site')}, where b_min is within two seconds' "
                f"demand of an empty or a full buffer: {some(shallow['node'])}. Values are not affected."
            )
        return warnings

    def layout(self) -> dict[str, pd.DataFrame]:
        """All sites and connections, trusted nodes and links without QKD too, to draw a map from."""
        network = self._network
        places = pd.DataFrame([(site.name, site.role) for site in network.sites], columns=["node", "role"])
        if all(site.x is not None and site.y is not None for site in network.sites):
            places = places.assign(x=[site.x for site in network.sites], y=[site.y for site in network.sites])
        edges = [(link.source, link.target, link.length_km, link.qkd) for link in network.links]
        return {
            "map_sites": places,
            "map_links": pd.DataFrame(edges, columns=["from", "to", "length_km", "qkd"]),
        }


def _weakness(site: Any) -> str:
    """The first thing that drains a site's buffer."""

    def lasts(deficit_bps: float) -> str:
        minutes = site.b_max / deficit_bps / 60
        return "a full buffer lasts " + (f"{minutes:.2g} min" if minutes < 90 else f"{minutes / 60:,.1f} h")

    if site.margin_bps < 0:
        return f"supply covers only {site.supply_bps / site.demand_bps:.0%} of mean demand"
    causes = [
        (site.burst_demand_bps - site.supply_bps, "peak demand outruns supply"),
        (
            site.demand_bps - site.backup_supply_bps,
            "it has one link" if site.links == 1 else "it needs its best link",
        ),
    ]
    deficit, cause = max(causes)
    return f"{cause}: {lasts(deficit)}" if deficit > 0 else "only several troubles at once drain it"
