"""Turn a raw network into a network: check every value, treat the awkward parts, and note what was done."""

import unicodedata
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any, get_args

from qkdjax.core.config import number
from qkdjax.core.declare import Declaration
from qkdjax.core.errors import InputError, some
from qkdjax.core.wording import counted
from qkdjax.inputs.columns import squash
from qkdjax.network.graph import Link, Network, Role, Site
from qkdjax.readers import lengths, per_km, status, transformers
from qkdjax.readers.fields import CLASS_PREFIX, ROLES
from qkdjax.readers.raw import RawNetwork, Record, itemised
from qkdjax.readers.reading import ReadOptions

NAME_CHARACTERS = 200
_LOSS = Declaration(None, "dB", "", low=0, high=1_000)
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
TRUTH = dict.fromkeys(["true", "yes", "y", "1", "1.0"], True) | dict.fromkeys(
    ["false", "no", "n", "0", "0.0"], False
)


def assemble(raw: RawNetwork, options: ReadOptions) -> Network:
    """The network that `raw` describes. It may lack centres, which `with_centres` then picks."""
    raw.check_named(options.named_columns)
    names = _names(raw)

    def label(link: Record) -> str:
        return "–".join(names[end] for end in link.ends)

    for link in raw.links:
        for end in link.ends:
            if end not in names:
                raise link.error(f"the link ends at {end!r:.60}, which is no site's id. Add that site.")
    status.apply(raw, label)
    idle = [label(link) for link in raw.links if not _flag(link, "in_service")]
    raw.links = [link for link in raw.links if _flag(link, "in_service")]
    loops = [label(link) for link in raw.links if link.values["from"] == link.values["to"]]
    raw.links = [link for link in raw.links if link.values["from"] != link.values["to"]]
    if not raw.links:
        raise InputError(f"{raw.where} has no link in service between two different sites. Add one.")
    linked = {end for link in raw.links for end in link.ends}
    isolated = [name for identifier, name in names.items() if identifier not in linked]
    for dropped, noun in ((idle, "out-of-service link"), (loops, "self-loop"), (isolated, "isolated site")):
        if dropped:
            raw.notes.append(f"Dropped {itemised(dropped, noun)}.")
    raw.sites = {identifier: site for identifier, site in raw.sites.items() if identifier in linked}

    merging = options.transformers == "merge"
    substations = transformers.substations(raw) if merging else []
    places = transformers.share_positions(lengths.positions(raw, options), substations)
    lengths.fill(raw, places, options, label)
    drawn = lengths.drawing(places)
    if drawn and (unplaced := [names[key] for key in raw.sites if key not in drawn]):
        raw.notes.append(f"There is no position for {itemised(unplaced, 'site')}.")
    sites = [_site(site, names[key], *drawn.get(key, (None, None))) for key, site in raw.sites.items()]
    joined = (
        frozenset(names[end] for end in link.ends) for link in raw.links if "transformer" in link.values
    )
    stated = tuple(_link(link, names) for link in raw.links)
    network = Network(raw.name, tuple(sites), stated, transformers=frozenset(joined))
    if merging:
        groups = [[names[bus] for bus in buses] for buses in substations]
        network = transformers.merge(network, groups, raw.where, raw.notes)
    elif count := sum("transformer" in link.values for link in raw.links):
        raw.notes.append(f"Read {counted(count, 'transformer')} as links of zero length.")
    links = _treat_parallel(list(network.links), options.parallel, raw.notes)
    sites = _treat_trusted(list(network.sites), links, raw.notes)
    raw.notes += per_km.notes(links)
    if zero := [link.label for link in links if link.length_km == 0 and link.qkd]:
        raw.notes.append(f"Kept {itemised(zero, 'zero-length link')}, each with devices and the fixed loss.")
    if raw.unused:
        raw.notes.append(f"Not used from the input: {some(raw.unused, 40)}.")
    notes, warnings = tuple(dict.fromkeys(raw.notes)), tuple(raw.warnings)
    return replace(network, sites=tuple(sites), links=tuple(links), notes=notes, warnings=warnings)


def _names(raw: RawNetwork) -> dict[str, str]:
    """A distinct name for each id: the site's label, with its id where the label is repeated."""
    labels = {identifier: site.values.get("name", identifier) for identifier, site in raw.sites.items()}
    counts = Counter(labels.values())
    names, taken, renamed = {}, set(counts), []
    for identifier, name in labels.items():
        if not 0 < len(name) <= NAME_CHARACTERS:
            raise raw.sites[identifier].error(
                f"a site's name needs 1 to {NAME_CHARACTERS} characters. Rename it."
            )
        if any(unicodedata.category(character) == "Cc" and character != "\t" for character in name):
            raise raw.sites[identifier].error(f"the name {name!r:.60} has a control character. Remove it.")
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
    if alike := [" and ".join(group[:2]) for group in spellings.values() if len(group) > 1]:
        raw.notes.append(f"Names that differ only in case are separate sites: {some(alike)}.")
    return names


def _flag(record: Record, name: str, default: str = "true") -> bool:
    word = record.values.get(name, default)
    if word.lower() not in TRUTH:
        raise record.error(f"{name} is {word!r:.40}. Write true or false.")
    return TRUTH[word.lower()]


def _number(record: Record, name: str, default: float | None = None) -> Any:
    if name not in record.values:
        return default
    allowed = RANGES["traffic" if name.startswith(CLASS_PREFIX) else name]
    return number(record.values[name], allowed, f"{record.where}, {name}")


def _site(record: Record, name: str, x: float | None, y: float | None) -> Site:
    word = record.values.get("role", "site")
    if squash(word) not in ROLES:
        raise record.error(f"the role {word!r:.40} is unknown. Use one of: {some(get_args(Role))}.")
    role = ROLES[squash(word)]
    b_min, b_max = _number(record, "b_min"), _number(record, "b_max")
    if b_min is not None and b_max is not None and b_min > b_max:
        raise record.error(f"b_min ({b_min:g} bit) is above b_max ({b_max:g} bit). Lower it.")
    classes = sorted(column for column in record.values if column.startswith(CLASS_PREFIX))
    class_traffic = tuple((column.removeprefix(CLASS_PREFIX), _number(record, column)) for column in classes)
    traffic = _number(record, "traffic", 0.0 if role == "trusted" else 1.0)
    return Site(name, role, traffic, class_traffic, b_min, b_max, _number(record, "phi"), x, y)


def _link(record: Record, names: dict[str, str]) -> Link:
    return Link(
        names[record.values["from"]],
        names[record.values["to"]],
        length_km=_number(record, "length"),
        fixed_loss_db=_number(record, "fixed_loss"),
        extra_loss_db=_number(record, "extra_loss", 0.0),
        loss_db=_number(record, "loss"),
        rate_bps=_number(record, "rate"),
        qkd=_flag(record, "qkd"),
        built=_flag(record, "built", "false"),
        lease_km_year=_number(record, "lease"),
        cuts_per_km_year=_number(record, "cuts"),
    )


def _treat_parallel(links: list[Link], rule: str, notes: list[str]) -> list[Link]:
    best: dict[frozenset[str], Link] = {}
    repeats = []
    for link in links:
        pair = frozenset((link.source, link.target))
        if pair in best:
            repeats.append(link.label)
        best[pair] = min(best.get(pair, link), link, key=lambda rival: (not rival.qkd, rival.length_km))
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
    """A trusted node has to lie on a chain of QKD links between two different sites with buffers."""
    import networkx as nx

    attached: dict[str, list[Link]] = {site.name: [] for site in sites if site.role == "trusted"}
    for link in links:
        for end in {link.source, link.target} & attached.keys():
            attached[end].append(link)
    relays = {name for name, hops in attached.items() if len(hops) == 2 and all(hop.qkd for hop in hops)}
    graph = nx.Graph((link.source, link.target) for name in relays for link in attached[name])
    for run in list(nx.connected_components(graph.subgraph(relays))):
        if len(nx.node_boundary(graph, run)) != 2:
            relays -= run
    if demoted := [name for name in attached if name not in relays]:
        notes.append(
            f"Made ordinary sites of {itemised(demoted, 'trusted node')}: a trusted node needs exactly two "
            "QKD links, on a chain between two different sites."
        )
    if busy := [site for site in sites if site.name in relays and (site.traffic or site.class_traffic)]:
        notes.append(f"Ignored the traffic of {counted(len(busy), 'trusted node')}: they only relay key.")

    def treated(site: Site) -> Site:
        if site.name in relays:
            return Site(site.name, "trusted", traffic=0.0, x=site.x, y=site.y)
        return replace(site, role="site") if site.role == "trusted" else site

    return [treated(site) for site in sites]
