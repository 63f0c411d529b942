"""Strengthen a structure where it misses an SLA, or breaks the rule `survive_cut`."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from qkdjax.design.siting.appraisal import Appraisal
from qkdjax.design.siting.candidates import Candidates, Structure
from qkdjax.design.siting.ways import WayFinder

_HELPED = 0.85  # a step that leaves a pool more than this share of its loss was futile


class Mender:
    """Takes the steps that mend one structure. It takes a futile step back, and does not try it again."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates
        self._given_up: set[int] = set()  # the `pool_fibre` of weak pools
        self._earlier: Appraisal | None = None
        self._steps: dict[int, int] = {}  # the run that was last strengthened, by `pool_fibre`

    def next_after(self, appraisal: Appraisal) -> Structure | None:
        """Return the structure to try after this one, or None if there is nothing left to do."""
        candidates = self._candidates
        structure = appraisal.structure
        chains = structure.chains.copy()
        self._take_back_futile_steps(appraisal, chains)
        # Traffic that PQC serves well enough is not worth a further chain.
        protected = structure.protected & ~(appraisal.missed & ~candidates.needed)

        self._earlier = appraisal
        self._steps = {}
        weak = sorted(set(appraisal.pool_fibre[appraisal.is_weak].tolist()) - self._given_up)
        for fibre in weak:
            run = self._run_that_feeds(fibre, weak, structure)
            if run is not None:
                self._steps[fibre] = run
        for run in sorted({*self._steps.values(), *self._runs_round_exposed(appraisal)}):
            strengthen(candidates, chains, run)
        mended = Structure(chains, protected)
        return None if mended.name == structure.name else mended

    def _take_back_futile_steps(self, appraisal: Appraisal, chains: np.ndarray) -> None:
        if self._earlier is None:
            return
        helpful = set()
        futile = set()
        for fibre, run in self._steps.items():
            is_still_weak = appraisal.is_weak[appraisal.pool_fibre == fibre].any()
            if is_still_weak and _loss(appraisal, fibre) > _HELPED * _loss(self._earlier, fibre):
                self._given_up.add(fibre)
                futile.add(run)
            else:
                helpful.add(run)
        for run in futile - helpful:
            kinds = self._candidates.kinds_on(run)
            chains[kinds] = self._earlier.structure.chains[kinds]

    def _run_that_feeds(self, fibre: int, weak: list[int], structure: Structure) -> int | None:
        """Return the run on which a further chain would help the pools of this `pool_fibre`, if any."""
        candidates = self._candidates
        if candidates.is_pairwise:
            return fibre
        # With pooled keys, `fibre` is a site. A new run is cut apart from its others, and may help two sites.
        ends = candidates.graph.site_ends
        chains = candidates.by_run(structure.chains)
        equipped = candidates.equipped(structure)
        is_open = candidates.live & (chains < candidates.most_on_run) & equipped[ends].all(axis=1)
        runs = np.flatnonzero(is_open & (ends == fibre).any(axis=1)).tolist()
        for run in runs:
            if run in self._steps.values():
                return run
        weak_ends = np.isin(ends, weak).sum(axis=1).clip(min=1)
        price = candidates.price(candidates.worth.npv)[candidates.usual_kind] / weak_ends
        return min(runs, key=lambda run: (chains[run], price[run]), default=None)

    def _runs_round_exposed(self, appraisal: Appraisal) -> Iterator[int]:
        """Yield for each exposed run the missing runs of its most complete way round, or else its slowest."""
        if not appraisal.is_exposed.any():
            return
        candidates = self._candidates
        ways = WayFinder(candidates, candidates.live)
        rate_bps = candidates.by_run(appraisal.structure.chains * candidates.rate_bps)
        for run in np.flatnonzero(appraisal.is_exposed).tolist():
            legs = min(ways.round(run), key=lambda way: np.sum(rate_bps[list(way)] == 0))
            missing = [leg for leg in legs if rate_bps[leg] == 0]
            yield from missing or [min(legs, key=rate_bps.__getitem__)]


def _loss(appraisal: Appraisal, fibre: int) -> float:
    return float(appraisal.pool_loss[appraisal.pool_fibre == fibre].sum())


def strengthen(candidates: Candidates, chains: Int[np.ndarray, " kind"], run: int) -> None:
    """Give a run more key, if it can have more, by changing `chains`.

    Its chains get more trusted nodes if they have fewer than is usual for it, or if it has no room for
    another. Otherwise it gets one more chain.
    """
    kinds = candidates.kinds_on(run)
    new = chains[kinds] - candidates.least[kinds]
    usual = candidates.usual_kind[run]
    present = kinds[new > 0].max(initial=-1)
    has_room = chains[kinds].sum() < candidates.most_on_run[run]
    if new.any() and (present < usual or not has_room):
        faster = kinds[(kinds > present) & (kinds >= usual) & (candidates.most[kinds] > 0)]
        if len(faster):
            chains[kinds] = candidates.least[kinds]
            chains[faster[0]] += new.sum()
    elif has_room and candidates.most[usual] > 0:
        chains[max(present, usual)] += 1
