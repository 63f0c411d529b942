"""The `network.*` keys, and the network that they describe.

`Study` calls `load` for the network, and `with_trusted` once it knows how much loss a hop may have.
"""

import dataclasses
from typing import Any, Self

from qkdjax.core import limits
from qkdjax.core.config import number
from qkdjax.core.declare import Declaration, Section, setting
from qkdjax.core.errors import InputError
from qkdjax.model.settings import Lengths
from qkdjax.network import ieee, trusted
from qkdjax.network.build import read_build
from qkdjax.network.graph import Network
from qkdjax.network.names import site_name
from qkdjax.readers.centres import with_centres
from qkdjax.readers.formats import FORMAT_NAMES, read_network
from qkdjax.readers.reading import ReadOptions

PAPER = "the paper"
COUNT = Declaration(0, "", "trusted nodes on one link", low=0, high=limits.SITES)
# The keys that mean nothing without `network.file`.
_FILE_KEYS = ("sites_file", "sheet", "layers", "encoding", "from_column", "to_column", "site_column")


def _name(default: str) -> Any:
    """Declare `network.name`, to which each built-in network gives its own default."""
    return setting(default, "", "The built-in network, used unless a file is given.")


class _Choice(Section):
    """The keys that choose the network. They are a base of their own, so that a config lists them first."""

    name: str = _name("metro")
    file: str | None = setting(None, "", f"Your own network: {FORMAT_NAMES}.", path=True)


class NetworkOptions(Lengths, ReadOptions, _Choice):  # a config lists the keys of the last base first
    """The keys that every network has. Each subclass adds one built-in network."""

    centre: Any = setting(None, "", "The control centre, or a list of them, instead of the network's own.")
    trusted: Any = setting((), "", "Trusted nodes to place evenly on links, as a list of [from, to, count].")
    insert_trusted: bool = setting(False, "", "Add trusted nodes until each hop reaches `min_rate_bps`.")
    min_rate_bps: float = setting(
        50_000.0, "bit/s", "Key rate that each hop should reach.", label="Least key rate of a hop", above=0
    )
    build: Any = setting(
        None,
        "",
        "QKD on just these links, as [{from: A, to: B, pairs: 2, trusted: 1}]; if null, on each link once.",
    )

    def checked(self, key: str) -> Self:
        """Refuse keys that conflict, and return the options with `centre` and `trusted` as tuples."""
        for name in ("file", "sites_file"):
            if getattr(self, name) == "":
                raise InputError(f"{key}.{name}: the path is empty. Name a file, or set it to null.")
        if self.file is None:
            self._refuse_file_keys(key)
        else:
            self._refuse_built_in_keys(key)
        centres = _centres(self.centre, f"{key}.centre")
        placements = _placements(self.trusted, f"{key}.trusted")
        if self.build is not None:
            read_build(self.build, f"{key}.build")
        return dataclasses.replace(self, centre=centres, trusted=placements)

    def _refuse_file_keys(self, key: str) -> None:
        for name in _FILE_KEYS:
            if getattr(self, name) not in (None, ()):
                raise InputError(f"{key}.{name}: this belongs to a network file. Set {key}.file too.")

    def _refuse_built_in_keys(self, key: str) -> None:
        """Refuse a change to any key that a subclass adds for its built-in network."""
        shared = {field.name for field in dataclasses.fields(NetworkOptions)}
        for field in dataclasses.fields(self):
            changed = getattr(self, field.name) != field.metadata["declaration"].default
            if changed and field.name not in shared:
                raise InputError(
                    f"{key}.{field.name}: this shapes the built-in {self.name} network, "
                    f"which {key}.file replaces. Remove one of the two."
                )

    def built_in(self) -> Network:
        """Return the network to use if no file is given."""
        return ieee.metro()

    def load(self) -> Network:
        """Return the user's network if `file` is set, and else the built-in one."""
        if self.file is None:
            return self.adjust(self.built_in())
        return self.adjust(read_network(self.file, self))

    def adjust(self, network: Network) -> Network:
        """Return `network` with its centres chosen and its lengths multiplied by `length_scale`."""
        network = with_centres(network, _centres(self.centre, "network.centre") or ())
        if self.length_scale == 1:
            return network
        scale = float(self.length_scale)
        links = [dataclasses.replace(link, length_km=link.length_km * scale) for link in network.links]
        note = f"Every length is multiplied by {self.length_scale:g} (network.length_scale)."
        return dataclasses.replace(network, links=tuple(links), notes=(*network.notes, note))

    def with_trusted(
        self, network: Network, *, alpha: float, fixed_loss_db: float, max_loss_db: float
    ) -> Network:
        """Add the trusted nodes that `trusted` lists, and then those that `insert_trusted` calls for."""
        if self.trusted:
            network = trusted.place(network, _placements(self.trusted, "network.trusted"), fixed_loss_db)
        if self.insert_trusted:
            network = trusted.insert(network, alpha, fixed_loss_db, max_loss_db)
        return network


class Metro(NetworkOptions):
    """IEEE 118-bus: a ring with chords."""


class Distribution(NetworkOptions):
    """IEEE 123-node feeder: a tiered tree."""

    name: str = _name("distribution")
    aggregation_points: int = setting(
        5, "", "Hubs between the nodes and the station.", low=4, high=8, source=PAPER
    )

    def built_in(self) -> Network:
        return ieee.distribution(self.aggregation_points)


class Longhaul(NetworkOptions):
    """IEEE 39-bus: two areas and an intertie."""

    name: str = _name("longhaul")
    intertie_km: float = setting(
        200.0,
        "km",
        "Length of the intertie; the paper uses 150–300.",
        label="Length of the intertie",
        above=0,
        high=1e5,
        source=PAPER,
    )
    trusted_nodes: int = setting(
        3,
        "",
        "Trusted nodes on each chain of the intertie; the paper uses 0–3.",
        label="Trusted node count",
        low=0,
        high=1000,
        source=PAPER,
    )
    dual_chain: bool = setting(False, "", "Build a second chain beside the first.", source=PAPER)
    intertie_traffic: float = setting(
        0.3, "", "Traffic factor of each of the intertie's two gateways.", low=0
    )

    def built_in(self) -> Network:
        return ieee.longhaul(self.intertie_km, self.trusted_nodes, self.dual_chain, self.intertie_traffic)


NETWORKS = {options().name: options for options in (Metro, Distribution, Longhaul)}


def _centres(value: Any, key: str) -> tuple[str, ...] | None:
    """Return the names in `network.centre`, which is one name or a list, or None if there are none."""
    if value is None:
        return None
    if not isinstance(value, list | tuple):
        value = [value]
    return tuple(site_name(name, key) for name in value) or None


def _is_triple(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 3


def _placements(value: Any, key: str) -> tuple[tuple[str, str, int], ...]:
    """Check and return the (from, to, count) of each entry of `network.trusted`."""
    if value is None:
        return ()
    if not isinstance(value, list | tuple) or not all(map(_is_triple, value)):
        raise InputError(
            f"{key}: expected a list of [from, to, count], such as [[A,B,2]], got {value!r:.60}."
        )
    placements = []
    for index, (source, target, given) in enumerate(value):
        where = f"{key}[{index}]"
        count = number(given, COUNT, where)
        if not count.is_integer():
            raise InputError(f"{where}: expected a whole number of trusted nodes, got {count:g}.")
        placements.append((site_name(source, where), site_name(target, where), int(count)))
    return tuple(placements)
