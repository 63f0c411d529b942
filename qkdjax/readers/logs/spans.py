"""Find the links that a log means by the names of two sites."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

from qkdjax.core.errors import InputError, some, suggest
from qkdjax.inputs import ends
from qkdjax.inputs.columns import Column
from qkdjax.inputs.table import Table
from qkdjax.network.graph import Network

HopIndices = tuple[int, ...]  # the indices of the links from one site to another, through trusted nodes only


class Spans:
    """The chains between pairs of sites. A direct link is a chain of one hop."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._trusted = {site.name for site in network.sites if site.role == "trusted"}
        self._ends: dict[str, list[tuple[int, str]]] = {site.name: [] for site in network.sites}
        for index, link in enumerate(network.links):
            self._ends[link.source].append((index, link.target))
            self._ends[link.target].append((index, link.source))
        self._spellings = defaultdict(list)
        for name in (*self._ends, *network.merged):
            self._spellings[_folded(name)].append(name)
        self._reached: dict[str, dict[str, list[HopIndices]]] = {}

    def between(self, source: str, target: str) -> list[HopIndices]:
        """The parallel chains in the network's order, whichever site is named first.

        Raises `InputError`, to which the caller adds the place.
        """
        first, second = self._spelled(source), self._spelled(target)
        source, target = self._network.site_of(first), self._network.site_of(second)
        if source == target and first != second:
            raise InputError(
                f"{first} and {second} are one site under network.transformers=merge. Leave this link out."
            )
        if source not in self._reached:
            reached = defaultdict(list)
            for site, chain in self._walk(source):
                reached[site].append(chain)
            self._reached[source] = {site: sorted(chains) for site, chains in reached.items()}
        if target not in self._reached[source]:
            raise InputError(
                f"no link joins {source} and {target}. "
                f"{source} is linked to: {some(self._reached[source]) or 'no site'}."
            )
        return self._reached[source][target]

    def makes_key(self, chain: HopIndices) -> bool:
        return all(self._network.links[index].qkd for index in chain)

    def longest_hop(self, chain: HopIndices) -> int:
        """The first of the longest hops."""
        return max(chain, key=lambda index: self._network.links[index].length_km)

    def _spelled(self, name: str) -> str:
        if name in self._ends or name in self._network.merged:
            return name
        if len(alike := self._spellings.get(_folded(name), [])) == 1:
            return alike[0]
        raise InputError(f"the network has no site {name!r:.60}. {suggest(name[:60], self._ends)}")

    def _walk(self, source: str) -> Iterator[tuple[str, HopIndices]]:
        """The neighbours of `source`, and the far ends of its chains of trusted nodes."""
        for index, site in self._ends[source]:
            yield site, (index,)
            chain = [index]
            while site in self._trusted and site != source and len(self._ends[site]) == 2:
                index, site = next((link, far) for link, far in self._ends[site] if link != chain[-1])
                chain.append(index)
            if len(chain) > 1 and site != source:
                yield site, tuple(sorted(chain))


def link_columns(required: bool) -> tuple[Column, ...]:
    return (
        Column("from", ends.FROM, required=required),
        Column("to", ends.TO, required=required),
        Column("parallel", required=False),
    )


def chains_by_row(table: Table, spans: Spans) -> list[tuple[HopIndices, ...]]:
    """What each row names: all the chains between its sites, or the one that `parallel` counts to."""
    rows = zip(table.texts("from"), table.texts("to"), table.optional_numbers("parallel"), strict=True)
    named = []
    for row, (source, target, parallel) in enumerate(rows):
        try:
            chains = spans.between(source, target)
        except InputError as error:
            raise table.error(row, str(error)) from None
        named.append(picked(table, row, chains, parallel))
    return named


def picked(
    table: Table, row: int, chains: Sequence[HopIndices], parallel: float | None
) -> tuple[HopIndices, ...]:
    """The chain that a row's `parallel` counts to, or all if it is blank."""
    if parallel is not None and parallel not in range(1, len(chains) + 1):
        raise table.error(row, f"parallel is {parallel:g}. Give 1 to {len(chains)}, or leave it blank.")
    return tuple(chains) if parallel is None else (chains[int(parallel) - 1],)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())
