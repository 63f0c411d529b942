"""The tables of a plan: what is built where, what it protects, in which order, and what to upgrade."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qkdjax.core.precision import in_float64
from qkdjax.core.result import Monitor
from qkdjax.design.options import Options
from qkdjax.design.siting import covers
from qkdjax.design.siting.appraisal import Appraisal, Appraiser
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.causes import failing
from qkdjax.design.siting.pools import kind_of_chains
from qkdjax.design.siting.program import Estimate
from qkdjax.design.siting.search import Trial
from qkdjax.design.sizing.objective import Objective
from qkdjax.design.sizing.space import Vector, given_design
from qkdjax.estimation.figures import verdict
from qkdjax.estimation.screen import Screen
from qkdjax.estimation.simulation import simulate
from qkdjax.model import supply
from qkdjax.model.keys import chain_names
from qkdjax.model.params import ARCHITECTURES
from qkdjax.model.traffic import REACHES
from qkdjax.solvers.base import Gradients
from qkdjax.studies.optimize.judging import Judged
from qkdjax.study import Study

_chain_rate = in_float64(supply.chain_rate)
_STEP_DB = 0.01
_SLOPE_SEEDS = 1024


class Slopes(NamedTuple):
    """The derivatives at a plan."""

    in_design: Vector  # of its objective
    in_loss_db: Float[np.ndarray, " hop"]  # of its NPV


def slopes(designed: Study, options: Options) -> Slopes:
    """Simulate a plan once more, for its derivatives."""
    quick = designed.replace({"solver": "event", "run.seeds": min(designed.seeds, _SLOPE_SEEDS)})
    objective = Objective(quick, options)
    simulation = simulate(
        objective.study, objective.point(given_design(quick)), groups=1, gradients=Gradients.TABLE
    )
    weights = np.zeros((2, len(ARCHITECTURES), len(objective.columns)))
    weights[0, objective.architecture, objective.cost] = 1
    weights[1, objective.architecture, objective.columns.index(("npv", "all"))] = 1
    cotangents = simulation.vjp(weights)
    return Slopes(in_design=objective.in_design(cotangents)[0], in_loss_db=cotangents.loss_db[0, 1])


def links(
    candidates: Candidates, plan: Structure, stages: Sequence[Estimate], screen: Screen
) -> pd.DataFrame:
    """Return a row for each fibre run. `stage` is the first in which it gets a chain, or 0 if none does."""
    by_run = candidates.by_run
    given = candidates.given.chains
    nodes = candidates.hops - 1
    table = pd.DataFrame([run.ends for run in candidates.runs], columns=["from", "to"]).assign(
        length_km=candidates.km,
        chains_before=by_run(given),
        trusted_nodes_before=by_run(given * nodes),
        chains=by_run(plan.chains),
        already_built=by_run(candidates.least),
        device_pairs=by_run(plan.chains * candidates.hops),
        trusted_nodes=by_run(plan.chains * nodes),
        rate_bps=by_run(plan.chains * candidates.rate_bps),
        stage=_first_stage([by_run(stage.structure.chains) > 0 for stage in stages], len(candidates.runs)),
    )
    if not candidates.is_pairwise:
        return table
    run = candidates.run[kind_of_chains(plan)]
    pools = screen.pools.iloc[: len(run)]  # a network without chains has an idle pool
    summed = {"load_bps": "demand_bps", "detour_bps": "backup_supply_bps", "storage_bits": "b_max"}
    return table.assign(
        **{name: np.bincount(run, pools[column], len(table)) for name, column in summed.items()}
    )


def protection(
    candidates: Candidates, plan: Structure, stages: Sequence[Estimate], judged: Judged
) -> pd.DataFrame:
    """Return for each class at each site what protects it, what QKD would save there, and how it fares."""
    has = candidates.has
    down = judged.simulation.by_site().unavailability[0, candidates.architecture].interval()
    site, of_class = np.nonzero(has)
    table = pd.DataFrame(
        {
            "node": np.array(candidates.bare.sites, object)[site],
            "class": np.array(candidates.classes, object)[of_class],
            "protected_by": np.where(plan.protected[has], "qkd", "pqc"),
            "value": covers.least_storage(candidates).value(candidates)[has],
            "stage": _first_stage([stage.structure.protected[has] for stage in stages], len(site)),
            "target": candidates.bare.params.traffic.targets[of_class],
            "availability": 1 - np.clip(down.value[has], 0, 1),
            "ci_low": 1 - down.high[has],
            "ci_high": 1 - down.low[has],
        }
    )
    return table.assign(verdict=list(map(verdict, table["ci_low"], table["ci_high"], table["target"])))


def stages(candidates: Candidates, steps: Sequence[Estimate], protected: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each stage. The last is the plan, whose sites were judged in the table `protected`."""
    table = rollout(candidates, steps, "stage")
    if steps:
        is_left_out = (candidates.needed & ~steps[-1].structure.protected)[candidates.has]
        is_missed = (protected["protected_by"] == "qkd") & (protected["verdict"] == "missed")
        table.loc[len(table) - 1, "sites_short"] = protected["node"][is_left_out | is_missed].nunique()
    return table


def rollout(candidates: Candidates, steps: Sequence[Estimate], label: str) -> pd.DataFrame:
    """Return a row for each stage, or each point of the frontier. The figures are the program's estimates."""
    all_value = np.maximum(covers.least_storage(candidates).value(candidates), 0).sum()
    rows = []
    for number, step in enumerate(steps, 1):
        structure = step.structure
        money = (step.capital, step.cost, step.value, step.value / max(all_value, 1e-300))
        sites = int(structure.protected.any(axis=1).sum())
        sketch = Appraiser(candidates, Monitor(), budget=step.capital).sketch(structure)
        rows.append((number, *money, sites, *_size(candidates, structure), _sites_short(candidates, sketch)))
    columns = "capital cost_pv value_pv value_share sites links device_pairs sites_short"
    return pd.DataFrame(rows, columns=[label, *columns.split()])


def networks(candidates: Candidates, trials: Sequence[Trial]) -> pd.DataFrame:
    """Return a row for each network that the search simulated, with its figures on the search's seeds."""
    rows = []
    for number, (origin, appraisal, kept) in enumerate(trials, 1):
        size = _size(candidates, appraisal.structure)
        sites_short = _sites_short(candidates, appraisal)
        rows.append((number, origin, *size, appraisal.capital, appraisal.npv, sites_short, kept))
    columns = "trial origin links device_pairs capital npv sites_short kept"
    return pd.DataFrame(rows, columns=columns.split())


def materials(candidates: Candidates, plan: Structure, designed: Study, b_max: np.ndarray) -> pd.DataFrame:
    """Return the bill of materials. Its `capital` adds up to the spending of year 0, with what is built."""
    prices = designed.params.prices
    lines = [*_on_links(candidates, plan), *_at_sites(candidates, plan)]
    for pool, bits in zip(designed.pools, b_max * np.asarray(designed.topology.stores), strict=True):
        lines.append(("Key storage", pool, bits / 1e6, "Mbit", prices.storage_mbit, False))
    table = pd.DataFrame(lines, columns=["item", "place", "quantity", "unit", "unit_price", "already_built"])
    table = table[table["quantity"] > 0].astype({"quantity": float, "unit_price": float})
    table.insert(5, "capital", table["quantity"] * table["unit_price"])
    return table.sort_values("item", kind="stable", ignore_index=True)


def _on_links(candidates: Candidates, plan: Structure) -> Iterator[tuple[Any, ...]]:
    prices = candidates.bare.params.prices
    names = chain_names(candidates.runs)
    for kind in np.flatnonzero(plan.chains):
        run = candidates.run[kind]
        hops = candidates.hops[kind]
        built = candidates.least[kind]
        for is_built, chains in ((True, built), (False, plan.chains[kind] - built)):
            yield "QKD device pair", names[run], chains * hops, "pair", prices.qkd_link, is_built
            yield "Trusted node", names[run], chains * (hops - 1), "node", prices.trusted_node, is_built
            yield (
                "Dark fibre (leased, so no capital)",
                names[run],
                chains * candidates.km[run],
                "km",
                0,
                is_built,
            )


def _at_sites(candidates: Candidates, plan: Structure) -> Iterator[tuple[Any, ...]]:
    params = candidates.bare.params
    manages_keys = candidates.equipped(plan)
    is_built = candidates.equipped(candidates.built)
    uses_pqc = (candidates.has & ~plan.protected).any(axis=1) | (candidates.options.architecture == "hybrid")
    for number, site in enumerate(candidates.bare.sites):
        yield (
            "Key management",
            site,
            int(manages_keys[number]),
            "site",
            params.prices.kms_site,
            is_built[number],
        )
        yield "PQC equipment", site, int(uses_pqc[number]), "site", params.prices.pqc_site, False
    servers = (params.pqc.servers - 1) * uses_pqc.any()
    yield "PQC equipment", "further key servers", servers, "server", params.prices.pqc_server, False


def routes(designed: Study) -> pd.DataFrame:
    """Return a row for each path along which a site's traffic spends key."""
    rows = []
    relaying = designed.topology.relaying
    if relaying is not None:
        first_legs = np.searchsorted(relaying.leg_route, range(1, len(relaying.route_flow)))
        legs = np.split(np.asarray(relaying.leg_pool), first_legs)
        for flow, share, pools in zip(
            relaying.route_flow.tolist(), relaying.route_share.tolist(), legs, strict=False
        ):
            if len(pools):
                site, reach = divmod(flow, len(REACHES))
                names = ", ".join(designed.pools[pool] for pool in pools)
                rows.append((designed.sites[site], REACHES[reach], share, names))
    return pd.DataFrame(rows, columns=["node", "reach", "share", "links"])


def upgrades(designed: Study, npv_by_hop_loss: Float[np.ndarray, " hop"]) -> pd.DataFrame:
    """Return what a link with less loss on every hop, or with more key, would save with the same buffers."""
    topology = designed.topology
    rate_bps = _chain_rate(designed.params, topology, 0.0)[: topology.chains]
    dimmer_bps = _chain_rate(designed.params, topology, _STEP_DB)[: topology.chains]
    hop_chain = np.asarray(topology.condition_chain)[topology.hop_condition]
    _, first_chain, link = np.unique(designed.key_graph.fibre, return_index=True, return_inverse=True)
    per_db = np.bincount(link[hop_chain], npv_by_hop_loss)
    kbps_per_db = np.bincount(link, rate_bps - dimmer_bps) / _STEP_DB / 1e3
    table = pd.DataFrame(
        {
            "link": chain_names([designed.chains[chain] for chain in first_chain]),
            "rate_bps": np.bincount(link, rate_bps),
            "saving_per_db": per_db,
            "saving_per_kbps": per_db / np.where(kbps_per_db > 0, kbps_per_db, np.inf),
        }
    )
    return table.sort_values("saving_per_db", ascending=False, kind="stable", ignore_index=True)


def _sites_short(candidates: Candidates, appraisal: Appraisal) -> int:
    """Count the sites that lack QKD that they need, or are not safely within an SLA with it."""
    return int((failing(candidates, appraisal) | appraisal.missed).any(axis=1).sum())


def _size(candidates: Candidates, structure: Structure) -> tuple[int, int]:
    """Count a structure's links with QKD, and its device pairs."""
    return int(np.count_nonzero(candidates.by_run(structure.chains))), int(structure.chains @ candidates.hops)


def _first_stage(by_stage: list[np.ndarray], count: int) -> np.ndarray:
    """Return the first stage that has each of `count` items, from 1, or 0 if none does."""
    reached = np.array(by_stage, bool).reshape(-1, count)
    return np.where(reached.any(axis=0), len(by_stage) + 1 - reached.sum(axis=0), 0)
