"""Whether key can reach the control centres at all, which a pool for each site does not ask."""

import dataclasses
import functools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qkdjax.core.errors import some
from qkdjax.core.precision import in_float64
from qkdjax.core.result import Result
from qkdjax.core.wording import counted, listing, number, percent
from qkdjax.model import demand, pairwise, supply
from qkdjax.model.keys import chain_names
from qkdjax.model.params import Params
from qkdjax.model.settings import HOUR
from qkdjax.network.capacity import Capacity
from qkdjax.network.keyflow import CENTRE
from qkdjax.study import Study

_FULL_STOP = r"(?<!\b[A-Z][a-z])\.(?= [A-Z])|\.$"  # but not that of St. Gallen
_NAMED_GROUPS = 3
_NAMED_LINKS = 20  # of one group
_condition_rates = in_float64(supply.chain_rate)


class Fault(NamedTuple):
    """What is wrong, as a clause; where, as a sentence; and the remedy, as a command."""

    what: str
    where: str
    remedy: str


def failed(result: Result) -> bool:
    """Whether `result` had this check applied, and failed it."""
    return not result.facts.get("key_network", {}).get("passed", True)


def keyed_share(share: float) -> str:
    """As a percentage that says 100% only of all."""
    return percent(share if share >= 1 else min(share, 0.999))


def _places(remedies: list[list[str]]) -> str:
    """Say where to add key: on any link that helps alone, or on all the links of a group together."""
    alone = [group[0] for group in remedies if len(group) == 1]
    tied = [group for group in remedies if len(group) > 1]
    places = []
    if alone:
        places.append(f"on {listing(alone, 'or')}")
    for group in tied[:_NAMED_GROUPS]:
        if len(group) <= _NAMED_LINKS:
            places.append(f"on {listing(group)} together")
        else:
            places.append(f"on {len(group):,} links together ({some(group)}; run.json lists them all)")
    return ", or ".join(places)


class KeyCheck:
    """A study's key network at mean demand, without random disturbances.

    `centre` is the maximum flow of the traffic bound for the centres, and `overall` that of all traffic.
    `dependants` counts the sites that each chain's loss would cut off.
    """

    def __init__(self, study: Study, params: Params | None = None) -> None:
        params = study.params if params is None else params
        self._study, graph = study, study.key_graph
        self._sites, self._chains = np.array(study.sites, object), np.array(chain_names(study.chains), object)
        rate, mean, _, classes = pairwise.steady(params, study.topology)
        to_centre = demand.reaches(params.traffic)[CENTRE] > 0
        bound = classes[:, CENTRE] > 0
        self._live = rate > 0
        self.cut_off = bound & graph.cut_off(self._live)
        self.dependants = graph.dependants(self._live, bound)
        self.centre = Capacity(graph, rate, mean * [1, 0])
        self.overall = Capacity(graph, rate, mean)
        self.hours_cut_off, self._cutting = self._replayed(params, bound & ~self.cut_off)
        # A pool can bridge a short outage, and the SLA allows for some more.
        run = study.settings.run
        self._tolerable_h = (
            params.traffic.allowed[to_centre].min(initial=1) * (run.end_s - run.warmup_s) / HOUR
        )

    @property
    def binding(self) -> Bool[np.ndarray, " chain"]:
        return self._judged.binding

    @property
    def remedies(self) -> list[list[str]]:
        """Groups of links by name. More key on all links of any one group raises the reported share."""
        return [self._chains[members].tolist() for members in self._judged.remedies]

    @property
    def _judged(self) -> Capacity:
        """The traffic bound for the centres comes first, if that alone is too much."""
        return self.centre if self.centre.share < 1 else self.overall

    @functools.cached_property
    def faults(self) -> list[Fault]:
        """The gravest first. The check fails if there is any."""
        faults = []
        dark = counted(int((~self._live).sum()), "link")
        relight = f"add trusted nodes to the {dark} without key, as network.insert_trusted=true does"
        if self.cut_off.any():
            faults.append(
                Fault(
                    f"no key can reach the control centre from {counted(int(self.cut_off.sum()), 'site')}",
                    f"No key path leads from {some(self._sites[self.cut_off])}.",
                    "give them a path of QKD links" if self._live.all() else relight,
                )
            )
        if (self.hours_cut_off > self._tolerable_h).any():
            faults.append(self._replay_fault())
        if self.overall.share < 1:
            faults.append(self._share_fault("give every site a QKD link" if self._live.all() else relight))
        return faults

    def warnings(self) -> list[str]:
        faults = self.faults
        if 0 < self.hours_cut_off.max() <= self._tolerable_h:
            faults = [*faults, self._replay_fault()]
        return [f"{fault.what[0].upper()}{fault.what[1:]}. {fault.where}".strip() for fault in faults]

    def applied(self, result: Result, subject: str = "the key network") -> Result:
        """`result` with this check. A failure qualifies the first sentence, and its remedy comes next."""
        findings, warnings = result.findings, result.warnings
        if self.faults:
            joint = "and" if findings[0].startswith("No ") else "but"
            what = listing([fault.what for fault in self.faults])
            clause = f"; {joint} {subject} fails its check: {what}."
            remedies = ". Then ".join(dict.fromkeys(fault.remedy for fault in self.faults))
            remedy = f"Mend {subject} first: {remedies}.{self._study.settings.keys.key_check_caveat}"
            findings = [
                re.sub(_FULL_STOP, lambda _: clause, findings[0], count=1),
                remedy,
                *findings[1:],
            ]
        cautions = [*self.warnings(), *self._study.doubts]  # every experiment ends here
        unsaid = [warning for warning in cautions if not any(warning in said for said in warnings)]
        facts = result.facts | {"key_network": self._facts()}
        return dataclasses.replace(result, findings=findings, warnings=[*warnings, *unsaid], facts=facts)

    def summary(self) -> str:
        """What the check found beside its faults."""
        sentences = (
            [] if self.faults else ["The key network passes its check: the links can key all traffic."]
        )
        if weak := np.argsort(-self.dependants, kind="stable")[: np.count_nonzero(self.dependants)].tolist():
            named = some((f"{self._chains[i]} ({counted(self.dependants[i], 'site')})" for i in weak), 5)
            sentences.append(
                f"On {counted(len(weak), 'link')}, one cut would leave sites without a key path: {named}."
            )
        else:
            further = "further " if self.cut_off.any() else ""
            sentences.append(f"No single cut would leave a {further}site without a key path.")
        return " ".join(sentences)

    def _facts(self) -> dict[str, object]:
        return {
            "passed": not self.faults,
            "centre_share": self.centre.share,
            "overall_share": self.overall.share,
            "cut_off": self._sites[self.cut_off].tolist(),
            "cut_off_in_replay": self._sites[self.hours_cut_off > 0].tolist(),
            "binding": self._chains[self.binding].tolist(),
            "remedies": self.remedies,
        }

    def _share_fault(self, new_links: str) -> Fault:
        """`new_links` is the remedy if more key on the working links would not help."""
        kind = " bound for the control centre" if self._judged is self.centre else ""
        what = f"the links can key only {keyed_share(self._judged.share)} of the traffic{kind}"
        if not self.remedies:
            return Fault(what, "", new_links)
        where = f"Whatever the routing, these links bind: {some(self._chains[self.binding])}."
        if any(len(group) > 1 for group in self.remedies):
            where += " Some are tied, so that more key on one alone does not help."
        remedy = f"add device pairs or trusted nodes {_places(self.remedies)}, or spend less key"
        if self._study.params.traffic.name != "session_keys":
            remedy += ", as traffic=session_keys does"
        return Fault(what, where, remedy)

    def _replay_fault(self) -> Fault:
        hit = np.flatnonzero(self.hours_cut_off)
        hit = hit[np.argsort(-self.hours_cut_off[hit], kind="stable")]
        return Fault(
            f"replayed events cut {counted(len(hit), 'site')} off from the control centre for up to "
            f"{number(self.hours_cut_off.max())} h",
            f"No key path then leads from {some(self._sites[hit])}.",
            f"build a second way round {some(self._chains[self._cutting])}",
        )

    def _replayed(
        self, params: Params, connected: Bool[np.ndarray, " site"]
    ) -> tuple[Float[np.ndarray, " site"], Bool[np.ndarray, " chain"]]:
        """The hours after the warm-up for which each `connected` site is cut off, and by which chains."""
        study, graph, run = self._study, self._study.key_graph, self._study.settings.run
        hours, cutting = np.zeros(len(connected)), np.zeros(len(self._live), bool)
        replay = study.replay
        if not len(replay.time):
            return hours, cutting
        dead = (replay.down > 0) | (_condition_rates(params, study.topology)[replay.condition] <= 0)
        order = np.argsort(replay.time, kind="stable")
        lasting = np.diff(np.maximum(replay.time[order], run.warmup_s), append=run.end_s)
        down: frozenset[int] = frozenset()
        seconds: Counter[frozenset[int]] = Counter()
        for chain, is_dead, length in zip(
            replay.chain[order].tolist(), dead[order], lasting.tolist(), strict=True
        ):
            down = down | {chain} if is_dead else down - {chain}
            seconds[down] += length
        for down, length in (+seconds).items():
            live = self._live.copy()
            live[list(down)] = False
            if (lost := connected & graph.cut_off(live)).any():
                hours[lost] += length / HOUR
                parts = graph.parts(live)[graph.site_ends]
                cutting |= self._live & (parts[:, 0] != parts[:, 1])
        return hours, cutting
