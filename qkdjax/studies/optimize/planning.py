"""The tables of a plan: what is built where, what it protects, in which order, and what to upgrade."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qkdjax.core.precision import in_float64
from qkdjax.estimation.figures import verdict
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import simulate
from qkdjax.model import supply
from qkdjax.model.keys import chain_names
from qkdjax.model.params import ARCHITECTURES
from qkdjax.model.traffic import REACHES
from qkdjax.solvers.base import Gradients
from qkdjax.studies.optimize.candidates import Candidates
from qkdjax.studies.optimize.structure import Structure, must_protect, protected_value
from qkdjax.studies.optimize.tables import Judged
from qkdjax.study import Study

_chain_rate = in_float64(supply.chain_rate)
_STEP_DB, _UPGRADE_SEEDS = 0.01, 1024


def links(
    candidates: Candidates, plan: Structure, stages: Sequence[Structure], screen: Screen
) -> pd.DataFrame:
    """Every fibre route. `stage` is the first in which it gets a device pair, or 0 if it never does."""

    def by_route(by_kind: np.ndarray) -> np.ndarray:
        return np.bincount(candidates.route, by_kind, len(candidates.routes)).astype(by_kind.dtype)

    table = pd.DataFrame([route.ends for route in candidates.routes], columns=["from", "to"]).assign(
        length_km=candidates.km,
        chains_before=by_route(candidates.given),
        trusted_nodes_before=by_route(candidates.given * (candidates.hops - 1)),
        chains=by_route(plan.pairs),
        already_built=by_route(candidates.least),
        device_pairs=by_route(plan.pairs * candidates.hops),
        trusted_nodes=by_route(plan.pairs * (candidates.hops - 1)),
        rate_bps=by_route(plan.pairs * candidates.rate_bps),
        stage=_first_stage([by_route(stage.pairs) > 0 for stage in stages], len(candidates.routes)),
    )
    if not candidates.is_pairwise:
        return table
    route = np.repeat(candidates.route, plan.pairs)
    summed = {"load_bps": "demand_bps", "detour_bps": "backup_supply_bps", "storage_bits": "b_max"}
    pools = screen.pools.iloc[: len(route)]
    return table.assign(
        **{name: np.bincount(route, pools[column], len(table)) for name, column in summed.items()}
    )


def protection(
    candidates: Candidates, plan: Structure, stages: Sequence[Structure], judged: Judged
) -> pd.DataFrame:
    """Each class at each site: what protects it, the losses that QKD would avoid, and how it fares."""
    study, has = candidates.bare, candidates.has
    down = judged.simulation.by_site().unavailability[0, candidates.architecture].interval()
    site, of_class = np.nonzero(has)
    table = pd.DataFrame(
        {
            "node": np.array(study.sites, object)[site],
            "class": np.array(candidates.classes, object)[of_class],
            "protected_by": np.where(plan.protected[has], "qkd", "pqc"),
            "value": protected_value(candidates)[has],
            "stage": _first_stage([stage.protected[has] for stage in stages], len(site)),
            "target": np.array([kind.availability_target for kind in study.params.traffic.classes.values()])[
                of_class
            ],
            "availability": 1 - np.clip(down.value[has], 0, 1),
            "ci_low": 1 - down.high[has],
            "ci_high": 1 - down.low[has],
        }
    )
    return table.assign(verdict=list(map(verdict, table["ci_low"], table["ci_high"], table["target"])))


def why_on_pqc(candidates: Candidates, plan: Structure) -> np.ndarray:
    """By site and class: the cause, where the plan leaves on PQC traffic that needs QKD. Else empty."""
    live = np.bincount(candidates.route, candidates.most, len(candidates.routes)) > 0
    cause = "capacity" if candidates.options.budget is None else "budget"
    by_site = np.where(candidates.graph.cut_off(live), "no_path", cause)
    reason = np.where(must_protect(candidates), by_site[:, None], "delay")
    return np.where(plan.protected, "", reason)


def rollout(candidates: Candidates, steps: Sequence[Structure], label: str) -> pd.DataFrame:
    """A row for each stage, or for each point of the frontier. The figures are the program's estimates."""
    worth = protected_value(candidates)
    rows = [
        (
            number,
            step.capital,
            step.cost,
            step.value,
            step.value / max(worth[worth > 0].sum(), 1e-300),
            int(step.protected.any(axis=1).sum()),
            len(np.unique(candidates.route[step.pairs > 0])),
            int(step.pairs @ candidates.hops),
            int((must_protect(candidates) & ~step.protected).any(axis=1).sum()),
        )
        for number, step in enumerate(steps, 1)
    ]
    columns = "capital cost_pv value_pv value_share sites links device_pairs sites_short"
    return pd.DataFrame(rows, columns=[label, *columns.split()])


def materials(candidates: Candidates, plan: Structure, designed: Study, pools: pd.DataFrame) -> pd.DataFrame:
    """The bill of materials. Its `capital` adds up to the spending of year 0, with what is already built."""
    prices, names = designed.params.prices, chain_names(candidates.routes)

    def lines() -> Iterator[tuple[Any, ...]]:
        for kind in np.flatnonzero(plan.pairs):
            route, hops = candidates.route[kind], candidates.hops[kind]
            for built, chains in (
                (True, candidates.least[kind]),
                (False, plan.pairs[kind] - candidates.least[kind]),
            ):
                yield "QKD device pair", names[route], chains * hops, "pair", prices.qkd_link, built
                yield "Trusted node", names[route], chains * (hops - 1), "node", prices.trusted_node, built
                yield (
                    "Dark fibre (leased, so no capital)",
                    names[route],
                    chains * candidates.km[route],
                    "km",
                    0,
                    built,
                )
        older = candidates.graph.site_ends[candidates.route[candidates.least > 0]]
        managing = candidates.equipped(plan.pairs, plan.protected)
        on_pqc = (candidates.has & ~plan.protected).any(axis=1) | (
            candidates.options.architecture == "hybrid"
        )
        for i, site in enumerate(designed.sites):
            yield "Key management", site, int(managing[i]), "site", prices.kms_site, i in older
            yield "PQC equipment", site, int(on_pqc[i]), "site", prices.pqc_site, False
        for name, bits in zip(
            designed.pools, pools["b_max"] * np.asarray(designed.topology.stores), strict=True
        ):
            yield "Key storage", name, bits / 1e6, "Mbit", prices.storage_mbit, False

    table = pd.DataFrame(
        lines(), columns=["item", "place", "quantity", "unit", "unit_price", "already_built"]
    )
    table = table[table["quantity"] > 0].astype({"quantity": float, "unit_price": float})
    table.insert(5, "capital", table["quantity"] * table["unit_price"])
    return table.sort_values("item", kind="stable", ignore_index=True)


def routes(designed: Study) -> pd.DataFrame:
    """Each path along which a site's traffic spends key."""
    relaying, rows = designed.topology.relaying, []
    if relaying is not None:
        legs = np.split(
            np.asarray(relaying.leg_pool),
            np.searchsorted(relaying.leg_route, range(1, len(relaying.route_flow))),
        )
        for flow, share, pools in zip(
            relaying.route_flow.tolist(), relaying.route_share.tolist(), legs, strict=False
        ):
            if len(pools):
                site, reach = divmod(flow, len(REACHES))
                rows.append(
                    (designed.sites[site], REACHES[reach], share, ", ".join(designed.pools[i] for i in pools))
                )
    return pd.DataFrame(rows, columns=["node", "reach", "share", "links"])


def upgrades(designed: Study, architecture: int) -> pd.DataFrame:
    """What a link with less loss on every hop, or with more key, would save in NPV with the same buffers."""
    params, topology = designed.params, designed.topology
    quick = designed.replace({"solver": "event", "run.seeds": min(designed.seeds, _UPGRADE_SEEDS)})
    simulation = simulate(quick.with_fixed_bursts(), groups=1, gradients=Gradients.TABLE)
    weights = np.zeros((1, len(ARCHITECTURES), len(simulation.columns)))
    weights[0, architecture, simulation.columns.index(("npv", "all"))] = 1
    by_hop = simulation.vjp(weights).loss_db[0, 0]
    rate, dimmer = (_chain_rate(params, topology, step)[: topology.chains] for step in (0.0, _STEP_DB))
    chain = np.asarray(topology.condition_chain)[topology.hop_condition]
    _, first, link = np.unique(designed.key_graph.fibre, return_index=True, return_inverse=True)
    per_db, kbps_per_db = np.bincount(link[chain], by_hop), np.bincount(link, rate - dimmer) / _STEP_DB / 1e3
    table = pd.DataFrame(
        {
            "link": chain_names([designed.chains[i] for i in first]),
            "rate_bps": np.bincount(link, rate),
            "saving_per_db": per_db,
            "saving_per_kbps": per_db / np.where(kbps_per_db > 0, kbps_per_db, np.inf),
        }
    )
    return table.sort_values("saving_per_db", ascending=False, kind="stable", ignore_index=True)


def _first_stage(by_stage: list[np.ndarray], count: int) -> np.ndarray:
    reached = np.array(by_stage, bool).reshape(-1, count)
    return np.where(reached.any(axis=0), len(by_stage) + 1 - reached.sum(axis=0), 0)
