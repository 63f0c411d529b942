"""Find the links that a log means by the names of two sites."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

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
        # By site, the index and the far end of each of its links.
        self._links_at: dict[str, list[tuple[int, str]]] = {site.name: [] for site in network.sites}
        for index, link in enumerate(network.links):
            self._links_at[link.source].append((index, link.target))
            self._links_at[link.target].append((index, link.source))
        self._spellings = defaultdict(list)
        for name in (*self._links_at, *network.merged):
            self._spellings[_folded(name)].append(name)
        self._chains_by_source: dict[str, dict[str, list[HopIndices]]] = {}  # filled as sites are asked for

    def between(self, source: str, target: str) -> list[HopIndices]:
        """Return the parallel chains between two sites in the network's order, whichever is named first.

        If there is none, this raises an `InputError`, to which the caller adds the place in the file.
        """
        first = self._spelled(source)
        second = self._spelled(target)
        source = self._network.site_of(first)
        target = self._network.site_of(second)
        if source == target and first != second:
            raise InputError(
                f"{first} and {second} are one site under network.transformers=merge. Leave this link out."
            )
        if source not in self._chains_by_source:
            self._chains_by_source[source] = self._chains_from(source)
        chains_to = self._chains_by_source[source]
        if target not in chains_to:
            raise InputError(
                f"no link joins {source} and {target}. {source} is linked to: {some(chains_to) or 'no site'}."
            )
        return chains_to[target]

    def makes_key(self, chain: HopIndices) -> bool:
        return all(self._network.links[index].qkd for index in chain)

    def longest_hop(self, chain: HopIndices) -> int:
        """Return the first of a chain's longest hops."""
        return max(chain, key=lambda index: self._network.links[index].length_km)

    def _spelled(self, name: str) -> str:
        """Return the network's spelling of a name. Case and spacing may differ, if just one site fits."""
        if name in self._links_at or name in self._network.merged:
            return name
        alike = self._spellings.get(_folded(name), [])
        if len(alike) == 1:
            return alike[0]
        raise InputError(f"the network has no site {name!r:.60}. {suggest(name[:60], self._links_at)}")

    def _chains_from(self, source: str) -> dict[str, list[HopIndices]]:
        """Return the chains from `source` to each neighbour, and to each far end beyond trusted nodes."""
        chains_to: dict[str, list[HopIndices]] = defaultdict(list)
        for index, site in self._links_at[source]:
            chains_to[site].append((index,))
            hops = [index]
            while site in self._trusted and site != source and len(self._links_at[site]) == 2:
                index, site = next((link, far) for link, far in self._links_at[site] if link != hops[-1])
                hops.append(index)
            if len(hops) > 1 and site != source:
                chains_to[site].append(tuple(sorted(hops)))  # sorted, so that it is the same from either end
        return {site: sorted(chains) for site, chains in chains_to.items()}


def link_columns(required: bool) -> tuple[Column, ...]:
    """Return the columns by which a log's row names its link."""
    return (
        Column("from", ends.FROM, required=required),
        Column("to", ends.TO, required=required),
        Column("parallel", required=False),
    )


def chains_by_row(table: Table, spans: Spans) -> list[tuple[HopIndices, ...]]:
    """Return the chains that each row names: all between its sites, or the one that `parallel` counts to."""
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
    """Return the chain that a row's `parallel` counts to from 1, or all `chains` if it is blank."""
    if parallel is None:
        return tuple(chains)
    if parallel not in range(1, len(chains) + 1):
        raise table.error(row, f"parallel is {parallel:g}. Give 1 to {len(chains)}, or leave it blank.")
    return (chains[int(parallel) - 1],)


def _folded(name: str) -> str:
    """Return a name without its differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())
