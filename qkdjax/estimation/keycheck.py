"""The key check: whether key can reach the control centres at all, which a pool for each site does not ask.

The check looks for these faults, without simulating: a site that has no key path to its centre or to a linked
peer, a replayed event that breaks a key path for too long, and links that cannot key all traffic under any
routing. It also warns where cuts alone would stop the messages for too long. Every experiment ends by passing
its result through `KeyCheck.applied`.
"""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qkdjax.core.errors import some
from qkdjax.core.precision import in_float64
from qkdjax.core.result import Result
from qkdjax.core.wording import counted, listing, number, percent
from qkdjax.estimation.stopped_messages import beyond_sla
from qkdjax.model import demand, pairwise, supply
from qkdjax.model.keys import chain_names
from qkdjax.model.params import Params
from qkdjax.model.settings import HOUR
from qkdjax.network import peers
from qkdjax.network.capacity import Capacity
from qkdjax.network.keyflow import CENTRE, NEIGHBOUR
from qkdjax.network.keygraph import KeyGraph, neighbour_pairs
from qkdjax.study import Study

# A full stop that ends a sentence, which that of "St. Gallen" does not.
_FULL_STOP = r"(?<!\b[A-Z][a-z])\.(?= [A-Z])|\.$"
_NEARLY_ALL = 0.999  # a share that is not rounded up to 100%

# How many a sentence names at most.
_NAMED_GROUPS = 3  # of tied links
_NAMED_LINKS = 20  # of one such group
_NAMED_CUTS = 5  # of the links whose loss would cut sites off

_condition_rates = in_float64(supply.chain_rate)


class Fault(NamedTuple):
    """One reason why the check fails, in the parts from which findings and warnings are put together."""

    what: str  # what is wrong, as a clause
    where: str  # whole sentences, or nothing
    remedy: str  # as a command

    def as_warning(self) -> str:
        return f"{self.what[0].upper()}{self.what[1:]}. {self.where}".strip()


class _Breaks(NamedTuple):
    """What the replayed events do to the key paths after the warm-up."""

    hours: Float[np.ndarray, " site"]  # for which each site is cut off
    chains: Bool[np.ndarray, " chain"]  # those whose ends are parted while some site is cut off


def failed(result: Result) -> bool:
    """Return whether `result` had this check applied, and failed it."""
    return not result.facts.get("key_network", {}).get("passed", True)


def keyed_share(share: float) -> str:
    """Write the share of traffic that can be keyed as a percentage, which is 100% only if all of it can."""
    if share < 1:
        share = min(share, _NEARLY_ALL)
    return percent(share)


class KeyCheck:
    """A study's key network at mean demand, without random disturbances.

    Attributes:
        cut_off: The sites that have traffic for their centre, and no key path.
        lacks_peer: The sites that have traffic for a linked peer, and no key path to it.
        stopped: The share of time that cuts stop each site's messages, if an SLA allows less, and else 0.
        hours_cut_off: For how long the replayed events break the key path of each other site.
        dependants: For each chain, the number of sites that its loss would cut off.
        centre: The maximum flow of the traffic that is bound for the centres.
        overall: The maximum flow of all traffic.
    """

    def __init__(self, study: Study, params: Params | None = None) -> None:
        if params is None:
            params = study.params
        self._study = study
        self._sites = np.array(study.sites, object)
        self._chains = np.array(chain_names(study.chains), object)

        graph = study.key_graph
        steady = pairwise.steady(params, study.topology)
        self._live = steady.rate > 0
        needs_centre = steady.classes[:, CENTRE] > 0
        self.cut_off = needs_centre & graph.cut_off(self._live)
        self.dependants = graph.dependants(self._live, needs_centre)
        self._parted_peers = _parted_peers(graph, self._live, steady.classes[:, NEIGHBOUR] > 0)
        self.lacks_peer = np.isin(np.arange(len(self._sites)), self._parted_peers[:, 0])
        self.stopped = beyond_sla(study, params)

        centre_demand = steady.mean.copy()
        centre_demand[:, NEIGHBOUR] = 0
        self.centre = Capacity(graph, steady.rate, centre_demand)
        self.overall = Capacity(graph, steady.rate, steady.mean)

        breaks = _replayed_breaks(study, params, self._live, connected=needs_centre & ~self.cut_off)
        self.hours_cut_off = breaks.hours
        self._breaking_chains = breaks.chains
        self._tolerable_hours = _tolerable_hours(study, params)

    @property
    def binding(self) -> Bool[np.ndarray, " chain"]:
        """The chains whose rates limit the reported share of traffic."""
        return self._reported.binding

    @property
    def remedies(self) -> list[list[str]]:
        """Groups of links by name. More key on all links of any one group raises the reported share."""
        return [self._chains[members].tolist() for members in self._reported.remedies]

    @property
    def _reported(self) -> Capacity:
        """The flow to report: that bound for the centres if it alone is too much, and else the whole."""
        if self.centre.share < 1:
            return self.centre
        return self.overall

    @functools.cached_property
    def faults(self) -> list[Fault]:
        """What is wrong with the key network, the gravest first. The check fails if there is any fault."""
        faults = []
        if self.cut_off.any():
            faults.append(self._path_fault())
        if self.lacks_peer.any():
            faults.append(self._peer_fault())
        if (self.hours_cut_off > self._tolerable_hours).any():
            faults.append(self._replay_fault())
        if self.overall.share < 1:
            faults.append(self._share_fault())
        return faults

    def warnings(self) -> list[str]:
        """Return a warning for each fault, for shorter replayed breaks, and for messages that cuts stop."""
        troubles = list(self.faults)
        if 0 < self.hours_cut_off.max() <= self._tolerable_hours:
            troubles.append(self._replay_fault())
        return [*(trouble.as_warning() for trouble in troubles), *self._stopped_messages()]

    def summary(self) -> str:
        """Say what the check found beside its faults: whether it passed, and which single cuts hurt."""
        sentences = [self._single_cuts(), *self._relayed_peers()]
        if not self.faults:
            sentences.insert(0, "The key network passes its check: the links can key all traffic.")
        return " ".join(sentences)

    def applied(self, result: Result, subject: str = "the key network") -> Result:
        """Return `result` with this check in its findings, warnings and facts.

        `subject` is what the findings call the network that was checked.
        """
        findings = result.findings
        if self.faults:
            findings = self._qualified(findings, subject)

        # Every experiment ends here, so this is also where the study's own doubts join its warnings.
        warnings = list(result.warnings)
        for warning in [*self.warnings(), *self._study.doubts]:
            # An experiment may have said it already, after words of its own.
            if not any(warning in said for said in result.warnings):
                warnings.append(warning)

        return dataclasses.replace(self.noted(result), findings=findings, warnings=warnings)

    def noted(self, result: Result) -> Result:
        """Return `result` with this check in its facts alone."""
        return dataclasses.replace(result, facts=result.facts | {"key_network": self._facts()})

    def _qualified(self, findings: list[str], subject: str) -> list[str]:
        """Return `findings` with the faults added to their first sentence, and the remedy as the second."""
        answer = findings[0]
        conjunction = "and" if answer.startswith("No ") else "but"
        what = listing([fault.what for fault in self.faults])
        clause = f"; {conjunction} {subject} fails its check: {what}."
        # A function keeps `re` from reading a backslash in the clause as an escape.
        answer = re.sub(_FULL_STOP, lambda _: clause, answer, count=1)

        distinct_remedies = dict.fromkeys(fault.remedy for fault in self.faults)
        steps = ". Then ".join(distinct_remedies)
        remedy = f"Mend {subject} first: {steps}.{self._study.settings.keys.key_check_caveat}"
        return [answer, remedy, *findings[1:]]

    def _facts(self) -> dict[str, object]:
        """Return what `run.json` keeps under `facts.key_network`."""
        return {
            "passed": not self.faults,
            "centre_share": self.centre.share,
            "overall_share": self.overall.share,
            "cut_off": self._sites[self.cut_off].tolist(),
            "cut_off_in_replay": self._sites[self.hours_cut_off > 0].tolist(),
            "without_peer": self._sites[self.lacks_peer].tolist(),
            "stopped_by_cuts": self._sites[self.stopped > 0].tolist(),
            "binding": self._chains[self.binding].tolist(),
            "remedies": self.remedies,
        }

    def _single_cuts(self) -> str:
        """Name the links whose loss alone would cut sites off, that with the most such sites first."""
        chains = _positive_largest_first(self.dependants)
        if not chains:
            further = "further " if self.cut_off.any() else ""
            return f"No single cut would leave a {further}site without a key path."
        links = [f"{self._chains[chain]} ({counted(self.dependants[chain], 'site')})" for chain in chains]
        return (
            f"On {counted(len(links), 'link')}, one cut would leave sites without a key path: "
            f"{some(links, _NAMED_CUTS)}."
        )

    def _relayed_peers(self) -> Iterator[str]:
        """Say how many pairs of linked peers get their key by relay."""
        graph = self._study.key_graph
        if graph.peers is not None:
            yield (
                f"Of {counted(len(graph.peers), 'pair')} of neighbours, key is relayed for "
                f"{peers.relayed_pairs(graph, self._live):,}, for want of a QKD link between the two."
            )

    def _stopped_messages(self) -> Iterator[str]:
        """Warn of the sites whose messages the cuts alone stop for too long, the worst first."""
        sites = self._sites[_positive_largest_first(self.stopped)]
        if len(sites):
            worst = f"{self.stopped.max():.1e}".replace("e-0", "e-")
            yield (
                f"At {counted(len(sites), 'site')}, cuts alone stop the messages for longer than an SLA "
                f"allows, for up to {worst} of the time: {some(sites)}. The availabilities leave that out, "
                "and no key mends it. Add a second fibre route, or repair faster."
            )

    def _peer_fault(self) -> Fault:
        """Describe the linked peers between which there is no key path."""
        pairs = ["–".join(self._sites[pair]) for pair in neighbour_pairs(self._parted_peers)]
        return Fault(
            what=f"no key can pass between {counted(len(pairs), 'pair')} of neighbours",
            where=f"No key path joins {some(pairs)}.",
            remedy=self._relighting_or("give them a path of QKD links"),
        )

    def _path_fault(self) -> Fault:
        """Describe the sites that have no key path even when nothing is disturbed."""
        sites = self._sites[self.cut_off]
        return Fault(
            what=f"no key can reach the control centre from {counted(len(sites), 'site')}",
            where=f"No key path leads from {some(sites)}.",
            remedy=self._relighting_or("give them a path of QKD links"),
        )

    def _replay_fault(self) -> Fault:
        """Describe the sites that the replayed events cut off, the longest break first."""
        sites = self._sites[_positive_largest_first(self.hours_cut_off)]
        return Fault(
            what=f"replayed events cut {counted(len(sites), 'site')} off from the control centre for up to "
            f"{number(self.hours_cut_off.max())} h",
            where=f"No key path then leads from {some(sites)}.",
            remedy=f"build a second way round {some(self._chains[self._breaking_chains])}",
        )

    def _share_fault(self) -> Fault:
        """Describe the traffic that the links cannot key, and the links that bind."""
        what = f"the links can key only {keyed_share(self._reported.share)} of the traffic"
        if self._reported is self.centre:
            what += " bound for the control centre"

        groups = self.remedies
        if not groups:  # more key on the working links would not help
            return Fault(what, "", self._relighting_or("give every site a QKD link"))

        where = f"Whatever the routing, these links bind: {some(self._chains[self.binding])}."
        if any(len(group) > 1 for group in groups):
            where += " Some are tied, so that more key on one alone does not help."
        remedy = f"add device pairs or trusted nodes {_where_to_add_key(groups)}, or spend less key"
        if self._study.params.traffic.name != "session_keys":
            remedy += ", as traffic=session_keys does"
        return Fault(what, where, remedy)

    def _relighting_or(self, new_links: str) -> str:
        """Advise trusted nodes on the chains that make no key or, if all make key, advise `new_links`."""
        dark = int((~self._live).sum())
        if not dark:
            return new_links
        return (
            f"add trusted nodes to the {counted(dark, 'link')} without key, "
            "as network.insert_trusted=true does"
        )


def _parted_peers(
    graph: KeyGraph, live: Bool[np.ndarray, " chain"], sends: Bool[np.ndarray, " site"]
) -> Int[np.ndarray, "pair end"]:
    """Return each site that `sends` keyed traffic to neighbours, with each linked peer that it cannot key."""
    if graph.peers is None:
        return np.zeros((0, 2), int)
    parted = graph.peers[graph.parted_peers(live)]
    both_ways = np.concatenate([parted, parted[:, ::-1]])
    return both_ways[sends[both_ways[:, 0]]]


def _positive_largest_first(amounts: np.ndarray) -> list[int]:
    """Return the indices of the amounts above 0, from the largest down. Equal ones keep their order."""
    order = np.argsort(-amounts, kind="stable")
    return order[amounts[order] > 0].tolist()


def _where_to_add_key(remedies: list[list[str]]) -> str:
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


def _tolerable_hours(study: Study, params: Params) -> float:
    """Return the downtime in a run that the strictest SLA of the traffic for the centres allows.

    A shorter break of a key path is no fault: a pool can bridge a short one, and the SLA allows for more.
    """
    run = study.settings.run
    goes_to_centre = demand.reaches(params.traffic)[CENTRE] > 0
    allowed_share = params.traffic.allowed[goes_to_centre].min(initial=1)
    return allowed_share * (run.end_s - run.warmup_s) / HOUR


def _replayed_breaks(
    study: Study, params: Params, live: Bool[np.ndarray, " chain"], connected: Bool[np.ndarray, " site"]
) -> _Breaks:
    """Return for how long, and at which chains, the replayed events cut the `connected` sites off.

    `live` marks the chains that make key while nothing disturbs them.
    """
    graph = study.key_graph
    hours = np.zeros(len(connected))
    breaking = np.zeros(len(live), bool)
    for stopped, seconds in _seconds_by_stopped_chains(study, params).items():
        still_live = live.copy()
        still_live[list(stopped)] = False
        lost = connected & graph.cut_off(still_live)
        if lost.any():
            hours[lost] += seconds / HOUR
            part_of_end = graph.parts(still_live)[graph.site_ends]
            breaking |= live & (part_of_end[:, 0] != part_of_end[:, 1])
    return _Breaks(hours, breaking)


def _seconds_by_stopped_chains(study: Study, params: Params) -> dict[frozenset[int], int]:
    """Return each set of chains that the replay stops at once, with its seconds after the warm-up.

    A set that recurs is listed once, so that the key paths are searched only once for it.
    """
    replay = study.replay
    if not len(replay.time):
        return {}
    run = study.settings.run
    makes_no_key = _condition_rates(params, study.topology)[replay.condition] <= 0
    stops = (replay.down > 0) | makes_no_key

    order = np.argsort(replay.time, kind="stable")
    seconds_to_next = np.diff(np.maximum(replay.time[order], run.warmup_s), append=run.end_s)
    changes = zip(replay.chain[order].tolist(), stops[order], seconds_to_next.tolist(), strict=True)

    stopped: set[int] = set()
    totals: Counter[frozenset[int]] = Counter()
    for chain, is_stopped, seconds in changes:
        if is_stopped:
            stopped.add(chain)
        else:
            stopped.discard(chain)
        totals[frozenset(stopped)] += seconds
    return {chains: seconds for chains, seconds in totals.items() if seconds > 0}
