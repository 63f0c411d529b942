"""Split links into equal hops with trusted nodes between them.

`place` puts the nodes where `network.trusted` lists them, and `insert` wherever a link loses too much. Both
count the nodes for each link, and leave the rest to `split`.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.network.graph import AddedFixedLoss, Link, Network, Site

BOW = 0.12  # sideways offset between parallel chains in a drawing, as a share of their length
_ROUNDING = 1e-9  # so that a loss that fits exactly gets no further node


class _Losses(NamedTuple):
    """A link's loss in dB, by what becomes of it when the link is split."""

    divided_db: float  # the hops divide this among themselves
    per_hop_db: float  # each hop has this in full


def place(network: Network, wanted: Iterable[tuple[str, str, int]], fixed_loss_db: float) -> Network:
    """Put trusted nodes on every QKD link between two sites, for each (from, to, count) that is `wanted`."""
    links_between = defaultdict(list)
    for index, link in enumerate(network.links):
        if link.qkd:
            links_between[frozenset(link.ends)].append(index)
    counts: dict[int, int] = {}
    for first, second, count in wanted:
        source = network.site_of(first)
        target = network.site_of(second)
        indices = links_between.get(frozenset((source, target)))
        if not indices:
            raise _no_link_error(links_between, source, target)
        if indices[0] in counts:
            raise InputError(f"network.trusted: {source}–{target} is listed twice. Keep one entry.")
        counts.update(dict.fromkeys(indices, count))
    counts = {index: count for index, count in counts.items() if count > 0}

    notes = list(network.notes)
    if counts:
        notes.append(f"Placed {_summary(network, counts)}.")
    measured = [network.links[index].label for index in counts if network.links[index].rate_bps is not None]
    if measured:
        notes.append(f"The curve replaces the measured key rate of the split links {some(measured)}.")
    return replace(split(network, counts, fixed_loss_db, key="network.trusted"), notes=tuple(notes))


def _no_link_error(linked_pairs: Iterable[frozenset[str]], source: str, target: str) -> InputError:
    neighbours: list[str] = []
    for pair in linked_pairs:
        if source in pair:
            neighbours.extend(pair - {source})
    if neighbours:
        hint = f"{source} is linked to {some(sorted(neighbours))}."
    else:
        hint = f"No QKD link ends at {source}."
    return InputError(f"network.trusted: no QKD link joins {source} and {target}. {hint}")


def insert(network: Network, alpha: float, fixed_loss_db: float, max_loss_db: float) -> Network:
    """Add the fewest trusted nodes with which no hop loses more than `max_loss_db`.

    A link with a measured key rate is left whole, since its loss does not decide its rate.
    """
    counts = {}
    hopeless = []
    for index, link in enumerate(network.links):
        if not link.qkd or link.rate_bps is not None:
            continue
        losses = _losses(link, alpha, fixed_loss_db)
        room_db = max_loss_db - losses.per_hop_db  # what the fibre of one hop may lose
        if link.loss_db is None:  # a measured loss includes the extra loss
            room_db -= link.extra_loss_db
        if losses.divided_db <= room_db + _ROUNDING:
            continue
        if room_db > 0:
            # The cap keeps the number finite, and is high enough for `split` to refuse it.
            hops = min(losses.divided_db / room_db, 2 * limits.SITES)
            counts[index] = math.ceil(hops - _ROUNDING) - 1
        else:
            hopeless.append(link.label)

    notes = list(network.notes)
    if counts:
        notes.append(f"Inserted {_summary(network, counts)}, for at most {max_loss_db:.1f} dB a hop.")
    if hopeless:
        notes.append(
            f"Trusted nodes cannot bring {some(hopeless)} within {max_loss_db:.1f} dB, "
            "since the fixed loss alone is larger. Lower network.min_rate_bps."
        )
    return replace(split(network, counts, fixed_loss_db, key="network.insert_trusted"), notes=tuple(notes))


def split(network: Network, counts: Mapping[int, int], fixed_loss_db: float = 0.0, *, key: str) -> Network:
    """Return the network with counts[i] + 1 equal hops where link i stood.

    The trusted nodes follow the other sites. `key` is the config's key to blame if they are too many.
    """
    added = sum(counts.values())
    if len(network.sites) + added > limits.SITES or len(network.links) + added > limits.LINKS:
        raise InputError(
            f"{key}: {added:,} trusted nodes take the network past the limit of {limits.SITES:,} sites "
            f"or {limits.LINKS:,} links. Ask for fewer, or check the unit of the lengths."
        )
    sites = {site.name: site for site in network.sites}
    aside = _sideways_offsets(network, counts)
    last_number: dict[tuple[str, str], int] = defaultdict(int)  # parallel links share one numbering
    links = []
    for index, link in enumerate(network.links):
        count = counts.get(index, 0)
        if count == 0:
            links.append(link)
            continue
        nodes: list[str] = []
        while len(nodes) < count:
            last_number[link.ends] += 1
            name = f"{link.source}-{link.target}.T{last_number[link.ends]}"
            if name in sites:
                continue
            nodes.append(name)
            along = len(nodes) / (count + 1)
            sites[name] = _trusted_node(name, sites[link.source], sites[link.target], along, aside[index])
        links += _hops(link, [link.source, *nodes, link.target], fixed_loss_db)
    return replace(network, sites=tuple(sites.values()), links=tuple(links))


def _sideways_offsets(network: Network, indices: Iterable[int]) -> dict[int, float]:
    """Return how far aside to draw the trusted nodes of each link, so that parallel chains lie apart."""
    parallel = defaultdict(list)
    for index in indices:
        parallel[network.links[index].ends].append(index)
    offsets = {}
    for group in parallel.values():
        middle = (len(group) - 1) / 2
        for position, index in enumerate(group):
            offsets[index] = BOW * (position - middle)
    return offsets


def _losses(link: Link, alpha: float, fixed_loss_db: float) -> _Losses:
    """Part a link's loss into fibre loss and fixed loss. A measured loss is taken to hold one fixed loss."""
    if link.fixed_loss_db is not None:
        fixed_loss_db = link.fixed_loss_db
    if link.loss_db is None:
        return _Losses(divided_db=alpha * link.length_km, per_hop_db=fixed_loss_db)
    return _Losses(
        divided_db=max(link.loss_db - fixed_loss_db, 0.0), per_hop_db=min(fixed_loss_db, link.loss_db)
    )


def _hops(link: Link, stops: list[str], fixed_loss_db: float) -> list[Link]:
    """Return the equal hops of `link` between its `stops`, which begin and end with its own two sites."""
    count = len(stops) - 1
    loss_db = None
    added = None
    if link.loss_db is not None:
        losses = _losses(link, 0.0, fixed_loss_db)  # α has no part in a measured loss
        loss_db = losses.divided_db / count + losses.per_hop_db
        if link.fixed_loss_db is None and fixed_loss_db < link.loss_db:
            # The measurement holds one fixed loss, of which each hop has its part.
            measured_share = 1.0
            if link.added_fixed is not None:  # an earlier split added some
                measured_share -= link.added_fixed.share
            added = AddedFixedLoss(1 - measured_share / count, fixed_loss_db)
    hop = replace(link, length_km=link.length_km / count, loss_db=loss_db, rate_bps=None, added_fixed=added)

    hops = []
    extra_loss_db = link.extra_loss_db
    for source, target in itertools.pairwise(stops):
        hops.append(replace(hop, source=source, target=target, extra_loss_db=extra_loss_db))
        extra_loss_db = 0.0  # a splitter stands in one place, so only the first hop has its loss
    return hops


def _trusted_node(name: str, start: Site, end: Site, along: float, aside: float) -> Site:
    """Return a node drawn `along` the line between two sites and `aside` of it, in shares of its length."""
    node = Site(name, "trusted", traffic=0.0)
    if start.x is None or start.y is None or end.x is None or end.y is None:
        return node
    dx = end.x - start.x
    dy = end.y - start.y
    return replace(node, x=start.x + along * dx - aside * dy, y=start.y + along * dy + aside * dx)


def _summary(network: Network, counts: Mapping[int, int]) -> str:
    """Return words such as `3 trusted nodes on A–B (2), B–C (1)`."""
    total = sum(counts.values())
    where = some(f"{network.links[index].label} ({count})" for index, count in counts.items())
    return f"{counted(total, 'trusted node')} on {where}"
