"""The rule `survive_cut`: every link has a way round, if the fibre offers one."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.pools import Pools
from qkdjax.network.detours import detours

_WAYS = 4  # separate ways round that may share a link's load
_ROUNDING = 1e-6


def exposed_runs(candidates: Candidates, structure: Structure, pools: Pools) -> Bool[np.ndarray, " run"]:
    """Mark the runs that break the rule, if it applies. With pairwise keys the ways must spare their load."""
    rate_bps = candidates.by_run(structure.chains * candidates.rate_bps)
    if not candidates.options.survive_cut:
        return np.zeros(len(rate_bps), bool)
    must_survive = (rate_bps > 0) & candidates.can_be_ringed
    is_exposed = candidates.graph.bridges(rate_bps > 0)
    if candidates.is_pairwise:
        load_bps = np.bincount(pools.fibre, pools.loads.mean, len(rate_bps))
        spare_bps = np.maximum(rate_bps - load_bps, 0)
        missing_bps = load_bps * must_survive
        graph = dataclasses.replace(candidates.graph, standby=np.zeros(len(rate_bps), bool))
        for detour in detours(graph, missing_bps.copy(), spare_bps, _WAYS):
            missing_bps[detour.chain] -= spare_bps[list(detour.legs)].min()
        is_exposed |= missing_bps > _ROUNDING * load_bps
    return is_exposed & must_survive
