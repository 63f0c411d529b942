"""Turn a raw network into a network: check every value, treat the awkward parts, and note what was done.

Every format's reader ends here. docs/inputs.md lists the awkward cases and their treatment.
"""

import functools
import unicodedata
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any, get_args

from qkdjax.core.config import number
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.inputs import numerals
from qkdjax.inputs.columns import squash
from qkdjax.network.graph import Link, Network, Role, Site
from qkdjax.network.risks import group_name
from qkdjax.readers import lengths, per_km, status, transformers
from qkdjax.readers.fields import CLASS_PREFIX, ROLES
from qkdjax.readers.geometry import XY
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

NAME_CHARACTERS = 200
_LOSS = Declaration(None, "dB", "", low=0, high=1_000)
# The values that each column of numbers may have.
RANGES = {
    "length": Declaration(None, "km", "", low=0, high=40_000),
    "fixed_loss": _LOSS,
    "extra_loss": _LOSS,
    "loss": _LOSS,
    "rate": Declaration(None, "bit/s", "", low=0, high=1e15),
    "lease": Declaration(None, "$/km/year", "", low=0, high=1e12),
    "cuts": Declaration(None, "1/km/year", "", low=0, high=1e6),
    "traffic": Declaration(None, "", "", low=0, high=1e9),
    "b_min": Declaration(None, "bit", "", low=0),
    "b_max": Declaration(None, "bit", "", above=0),
    "phi": Declaration(None, "", "", low=0, high=1),
}
_TRUE_WORDS = {"true", "yes", "y", "1", "1.0"}
_FALSE_WORDS = {"false", "no", "n", "0", "0.0"}

Names = dict[str, str]  # each site's name, by its id in the file


def assemble(raw: RawNetwork, options: ReadOptions) -> Network:
    """Return the network that `raw` describes, changing `raw` on the way.

    The network may lack centres, which `with_centres` then picks.
    """
    raw.check_named(options.named_columns)
    names = _distinct_names(raw)
    label = functools.partial(_label, names)
    _check_ends(raw)
    status.apply(raw, label)
    _drop_idle_parts(raw, names)

    substations = []
    if options.transformers == "merge":
        substations = transformers.substations(raw)
    places = transformers.share_positions(lengths.positions(raw, options), substations)
    lengths.fill(raw, places, options, label)
    network = _as_stated(raw, names, lengths.drawing(places))

    if options.transformers == "merge":
        groups = []
        for buses in substations:
            groups.append([names[bus] for bus in buses])
        network = transformers.merge(network, groups, raw.where, raw.notes)
    else:
        count = sum(link.is_transformer for link in raw.links)
        if count:
            raw.notes.append(f"Read {counted(count, 'transformer')} as links of zero length.")
    links = _treat_parallel(list(network.links), options.parallel, raw.notes)
    sites = _treat_trusted(list(network.sites), links, raw.notes)
    _check_risk_groups(links, raw.where)
    _note_risk_groups(links, raw.notes)
    _add_closing_notes(raw, links)
    return replace(
        network,
        sites=tuple(sites),
        links=tuple(links),
        notes=tuple(dict.fromkeys(raw.notes)),  # each note once, in order
        warnings=tuple(raw.warnings),
    )


def _label(names: Names, link: Record) -> str:
    source, target = link.ends
    return f"{names[source]}–{names[target]}"


def _distinct_names(raw: RawNetwork) -> Names:
    """Return a distinct name for each id: the site's label, with its id where the label is repeated."""
    labels = {identifier: site.values.get("name", identifier) for identifier, site in raw.sites.items()}
    counts = Counter(labels.values())
    taken = set(counts)
    names = {}
    renamed = []
    for identifier, name in labels.items():
        _check_name(name, raw.sites[identifier])
        if counts[name] > 1:
            while name in taken:
                name = f"{name}_{identifier}"
            taken.add(name)
            renamed.append(name)
        names[identifier] = name
    if renamed:
        raw.notes.append(f"Added the id to the repeated label of {itemised(renamed, 'site')}.")

    spellings = defaultdict(list)
    for name in names.values():
        spellings[name.casefold()].append(name)
    alike = [f"{group[0]} and {group[1]}" for group in spellings.values() if len(group) > 1]
    if alike:
        raw.notes.append(f"Names that differ only in case are separate sites: {some(alike)}.")
    return names


def _check_name(name: str, site: Record) -> None:
    if not 0 < len(name) <= NAME_CHARACTERS:
        raise site.error(f"a site's name needs 1 to {NAME_CHARACTERS} characters. Rename it.")
    if any(unicodedata.category(character) == "Cc" and character != "\t" for character in name):
        raise site.error(f"the name {name!r:.60} has a control character. Remove it.")


def _check_ends(raw: RawNetwork) -> None:
    for link in raw.links:
        for end in link.ends:
            if end not in raw.sites:
                raise link.error(f"the link ends at {end!r:.60}, which is no site's id. Add that site.")


def _drop_idle_parts(raw: RawNetwork, names: Names) -> None:
    """Drop the links that are out of service, the self-loops, and the sites that then have no link."""
    kept = []
    out_of_service = []
    loops = []
    linked: set[str] = set()
    for link in raw.links:
        source, target = link.ends
        if not _flag(link, "in_service", default=True):
            out_of_service.append(_label(names, link))
        elif source == target:
            loops.append(_label(names, link))
        else:
            kept.append(link)
            linked.update(link.ends)
    if not kept:
        raise InputError(f"{raw.where} has no link in service between two different sites. Add one.")
    raw.links = kept
    raw.sites = {identifier: site for identifier, site in raw.sites.items() if identifier in linked}

    isolated = [name for identifier, name in names.items() if identifier not in linked]
    dropped_by_noun = {"out-of-service link": out_of_service, "self-loop": loops, "isolated site": isolated}
    for noun, dropped in dropped_by_noun.items():
        if dropped:
            raw.notes.append(f"Dropped {itemised(dropped, noun)}.")


def _as_stated(raw: RawNetwork, names: Names, drawn: dict[str, XY]) -> Network:
    """Return a network with a checked site or link for each record. `drawn` has the places on the map."""
    unplaced = [names[identifier] for identifier in raw.sites if identifier not in drawn]
    if drawn and unplaced:
        raw.notes.append(f"There is no position for {itemised(unplaced, 'site')}.")
    sites = []
    for identifier, record in raw.sites.items():
        x, y = drawn.get(identifier, (None, None))
        sites.append(_site(record, names[identifier], x, y))
    links = []
    transformer_ends = set()
    for record in raw.links:
        link = _link(record, names)
        links.append(link)
        if record.is_transformer:
            transformer_ends.add(frozenset(link.ends))
    return Network(raw.name, tuple(sites), tuple(links), transformers=frozenset(transformer_ends))


def _flag(record: Record, column: str, *, default: bool) -> bool:
    """Return a record's true or false in `column`, and refuse any other word."""
    if column not in record.values:
        return default
    word = record.values[column]
    if word.lower() in _TRUE_WORDS:
        return True
    if word.lower() in _FALSE_WORDS:
        return False
    raise record.error(f"{column} is {word!r:.40}. Write true or false.")


def _number(record: Record, column: str, default: float | None = None) -> Any:
    """Return a record's number in `column`, and refuse one that is out of the column's range."""
    if column not in record.values:
        return default
    allowed = RANGES["traffic" if column.startswith(CLASS_PREFIX) else column]
    return number(record.values[column], allowed, f"{record.where}, {column}")


def _site(record: Record, name: str, x: float | None, y: float | None) -> Site:
    word = record.values.get("role", "site")
    if squash(word) not in ROLES:
        raise record.error(f"the role {word!r:.40} is unknown. Use one of: {some(get_args(Role))}.")
    role = ROLES[squash(word)]
    b_min = _number(record, "b_min")
    b_max = _number(record, "b_max")
    if b_min is not None and b_max is not None and b_min > b_max:
        raise record.error(f"b_min ({b_min:g} bit) is above b_max ({b_max:g} bit). Lower it.")
    class_traffic = []
    for column in sorted(record.values):
        if column.startswith(CLASS_PREFIX):
            class_traffic.append((column.removeprefix(CLASS_PREFIX), _number(record, column)))
    return Site(
        name,
        role,
        traffic=_number(record, "traffic", default=0.0 if role == "trusted" else 1.0),
        class_traffic=tuple(class_traffic),
        b_min=b_min,
        b_max=b_max,
        phi=_number(record, "phi"),
        x=x,
        y=y,
    )


def _link(record: Record, names: Names) -> Link:
    source, target = record.ends
    return Link(
        names[source],
        names[target],
        length_km=_number(record, "length"),
        fixed_loss_db=_number(record, "fixed_loss"),
        extra_loss_db=_number(record, "extra_loss", default=0.0),
        loss_db=_number(record, "loss"),
        rate_bps=_number(record, "rate"),
        qkd=_flag(record, "qkd", default=True),
        built=_flag(record, "built", default=False),
        lease_km_year=_number(record, "lease"),
        cuts_per_km_year=_number(record, "cuts"),
        risk_group=_risk_group(record),
    )


def _risk_group(record: Record) -> str | None:
    """Return the name of a link's risk group. A word such as `none` or `n/a` names none."""
    name = group_name(record.values.get("risk_group", ""))
    if name in numerals.BLANKS or name == "no":
        return None
    if set(name) & set(";,|"):
        raise record.error(f"the risk_group {name!r:.40} looks like a list. Give each link one group.")
    return name


def _check_risk_groups(links: list[Link], where: str) -> None:
    """Refuse a group in which only some links state a cut rate, since they share their cuts."""
    rated = {link.risk_group for link in links if link.cuts_per_km_year is not None}
    for link in links:
        if link.risk_group is not None and link.risk_group in rated and link.cuts_per_km_year is None:
            raise InputError(
                f"{where}: {link.label} states no cut rate, but other links of the risk group "
                f"{link.risk_group!r:.40} do. They share their cuts, so state it for all of them or for none."
            )


def _note_risk_groups(links: list[Link], notes: list[str]) -> None:
    """Say which links share their cuts, and name the groups of one link, which may be misspelt."""
    sizes = Counter(link.risk_group for link in links if link.risk_group is not None)
    if sizes:
        notes.append(
            f"Read {itemised(list(sizes), 'risk group')}, of {counted(sizes.total(), 'link')} in all."
        )
    single = [name for name, size in sizes.items() if size == 1]
    if single:
        notes.append(f"A single link makes up {itemised(single, 'risk group')}. Check the spelling.")


def _treat_parallel(links: list[Link], rule: str, notes: list[str]) -> list[Link]:
    """Return all links or, if `rule` is `merge`, one for each pair of sites: the shortest, QKD first."""
    best: dict[frozenset[str], Link] = {}
    repeats = []
    for link in links:
        pair = frozenset(link.ends)
        if pair in best:
            repeats.append(link.label)
            best[pair] = min(best[pair], link, key=lambda rival: (not rival.qkd, rival.length_km))
        else:
            best[pair] = link
    if not repeats:
        return links
    if rule == "merge":
        notes.append(f"Merged away {itemised(repeats, 'parallel link')}; the shortest of each pair stays.")
        return list(best.values())
    notes.append(
        f"Kept {itemised(repeats, 'parallel link')}, each with its own devices; "
        "network.parallel=merge keeps one link a pair."
    )
    return links


def _treat_trusted(sites: list[Site], links: list[Link], notes: list[str]) -> list[Site]:
    """Strip each trusted node of its traffic and buffer, or make it an ordinary site if it cannot relay."""
    marked = [site.name for site in sites if site.role == "trusted"]
    relays = _able_to_relay(marked, links)
    demoted = [name for name in marked if name not in relays]
    if demoted:
        notes.append(
            f"Made ordinary sites of {itemised(demoted, 'trusted node')}: a trusted node needs exactly two "
            "links, both with QKD, on a chain between two different sites."
        )
    busy = [site for site in sites if site.name in relays and (site.traffic or site.class_traffic)]
    if busy:
        notes.append(f"Ignored the traffic of {counted(len(busy), 'trusted node')}: they only relay key.")

    treated = []
    for site in sites:
        if site.name in relays:
            treated.append(Site(site.name, "trusted", traffic=0.0, x=site.x, y=site.y))
        elif site.role == "trusted":
            treated.append(replace(site, role="site"))
        else:
            treated.append(site)
    return treated


def _able_to_relay(marked: list[str], links: list[Link]) -> set[str]:
    """Return the `marked` sites that can be trusted nodes.

    Such a site has exactly two links, both with QKD, on a chain that joins two different ordinary sites.
    """
    import networkx as nx

    attached: dict[str, list[Link]] = {name: [] for name in marked}
    for link in links:
        for end in link.ends:
            if end in attached:
                attached[end].append(link)
    relays = set()
    graph = nx.Graph()
    for name, hops in attached.items():
        if len(hops) == 2 and hops[0].qkd and hops[1].qkd:
            relays.add(name)
            graph.add_edges_from(hop.ends for hop in hops)
    # A series of relays has fewer than two neighbours if it is a ring, or a loop back to one site.
    for series in list(nx.connected_components(graph.subgraph(relays))):
        if len(nx.node_boundary(graph, series)) != 2:
            relays -= series
    return relays


def _add_closing_notes(raw: RawNetwork, links: list[Link]) -> None:
    """Note what is remarkable about the final links, and which columns were not read."""
    raw.notes += per_km.notes(links)
    zero = [link.label for link in links if link.length_km == 0 and link.qkd]
    if zero:
        raw.notes.append(f"Kept {itemised(zero, 'zero-length link')}, each with devices and the fixed loss.")
    if raw.unused:
        raw.notes.append(f"Not used from the input: {some(raw.unused, 40)}.")
