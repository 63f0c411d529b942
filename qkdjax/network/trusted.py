"""Split links into equal hops with trusted nodes between them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.network.graph import AddedFixedLoss, Link, Network, Site

BOW = 0.12  # sideways offset between parallel chains in a drawing, as a share of their length


def place(network: Network, wanted: Iterable[tuple[str, str, int]], fixed_loss_db: float) -> Network:
    """Put the stated number of trusted nodes on every QKD link between each pair of sites."""
    between = defaultdict(list)
    for index, link in enumerate(network.links):
        if link.qkd:
            between[frozenset((link.source, link.target))].append(index)
    counts: dict[int, int] = {}
    for first, second, count in wanted:
        source, target = network.site_of(first), network.site_of(second)
        indices = between.get(frozenset((source, target)))
        if not indices:
            near = sorted(name for pair in between if source in pair for name in pair - {source})
            hint = f"{source} is linked to {some(near)}." if near else f"No QKD link ends at {source}."
            raise InputError(f"network.trusted: no QKD link joins {source} and {target}. {hint}")
        if indices[0] in counts:
            raise InputError(f"network.trusted: {source}–{target} is listed twice. Keep one entry.")
        counts.update(dict.fromkeys(indices, count))
    counts = {index: count for index, count in counts.items() if count}
    notes = list(network.notes)
    if counts:
        notes.append(f"Placed {_summary(network, counts)}.")
    measured = [network.links[index].label for index in counts if network.links[index].rate_bps is not None]
    if measured:
        notes.append(f"The curve replaces the measured key rate of the split links {some(measured)}.")
    return replace(split(network, counts, fixed_loss_db, key="network.trusted"), notes=tuple(notes))


def insert(network: Network, alpha: float, fixed_loss_db: float, max_loss_db: float) -> Network:
    """Add the fewest trusted nodes with which no hop loses more than `max_loss_db`."""
    counts, hopeless = {}, []
    for index, link in enumerate(network.links):
        if not link.qkd or link.rate_bps is not None:
            continue
        fibre_db, hop_db = _losses(link, alpha, fixed_loss_db)
        room_db = max_loss_db - hop_db - (link.extra_loss_db if link.loss_db is None else 0.0)
        if fibre_db <= room_db + 1e-9:
            continue
        if room_db > 0:
            counts[index] = math.ceil(min(fibre_db / room_db, 2 * limits.SITES) - 1e-9) - 1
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
    """Replace link i, in place, by counts[i] + 1 equal hops. The trusted nodes follow the other sites."""
    added = sum(counts.values())
    if len(network.sites) + added > limits.SITES or len(network.links) + added > limits.LINKS:
        raise InputError(
            f"{key}: {added:,} trusted nodes take the network past the limit of {limits.SITES:,} sites "
            f"or {limits.LINKS:,} links. Ask for fewer, or check the unit of the lengths."
        )
    sites = {site.name: site for site in network.sites}
    parallel = defaultdict(list)
    for index in counts:
        parallel[network.links[index].source, network.links[index].target].append(index)
    bow = {
        index: BOW * (position - (len(indices) - 1) / 2)
        for indices in parallel.values()
        for position, index in enumerate(indices)
    }
    numbers = {pair: itertools.count(1) for pair in parallel}
    links = []
    for index, link in enumerate(network.links):
        count = counts.get(index, 0)
        if not count:
            links.append(link)
            continue
        names = (f"{link.source}-{link.target}.T{n}" for n in numbers[link.source, link.target])
        relays = list(itertools.islice((name for name in names if name not in sites), count))
        for step, name in enumerate(relays, 1):
            sites[name] = _relay(name, sites[link.source], sites[link.target], step / (count + 1), bow[index])
        links += _hops(link, [link.source, *relays, link.target], fixed_loss_db)
    return replace(network, sites=tuple(sites.values()), links=tuple(links))


def _losses(link: Link, alpha: float, fixed_loss_db: float) -> tuple[float, float]:
    """The loss that hops divide among themselves, and the loss that each hop has in full."""
    fixed_db = fixed_loss_db if link.fixed_loss_db is None else link.fixed_loss_db
    if link.loss_db is None:
        return alpha * link.length_km, fixed_db
    return max(link.loss_db - fixed_db, 0.0), min(fixed_db, link.loss_db)


def _hops(link: Link, stops: list[str], fixed_loss_db: float) -> list[Link]:
    count = len(stops) - 1
    fibre_db, hop_db = _losses(link, 0.0, fixed_loss_db)
    loss_db = None if link.loss_db is None else fibre_db / count + hop_db
    added = None
    if link.loss_db is not None and link.fixed_loss_db is None and fixed_loss_db < link.loss_db:
        # The measurement holds one fixed loss, of which each hop has its part. An earlier split added more.
        measured_share = 1 - link.added_fixed.share if link.added_fixed else 1
        added = AddedFixedLoss(1 - measured_share / count, fixed_loss_db)
    hop = replace(link, length_km=link.length_km / count, loss_db=loss_db, rate_bps=None, added_fixed=added)
    return [
        # A splitter stands in one place, so only the first hop has its loss.
        replace(hop, source=a, target=b, extra_loss_db=0.0 if step else link.extra_loss_db)
        for step, (a, b) in enumerate(itertools.pairwise(stops))
    ]


def _relay(name: str, a: Site, b: Site, along: float, aside: float) -> Site:
    relay = Site(name, "trusted", traffic=0.0)
    if a.x is None or a.y is None or b.x is None or b.y is None:
        return relay
    dx, dy = b.x - a.x, b.y - a.y
    return replace(relay, x=a.x + along * dx - aside * dy, y=a.y + along * dy + aside * dx)


def _summary(network: Network, counts: Mapping[int, int]) -> str:
    total = sum(counts.values())
    where = some(f"{network.links[index].label} ({count})" for index, count in counts.items())
    return f"{counted(total, 'trusted node')} on {where}"
