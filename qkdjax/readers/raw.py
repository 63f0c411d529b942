"""A network as a file states it, before lengths are found and awkward parts are treated."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from qkdjax.core import limits
from qkdjax.core.errors import InputError, some, suggest
from qkdjax.core.wording import counted


class OtherFormat(InputError):
    """The file is not in the format that its suffix suggests. The formats are listed after the message."""


@dataclass(slots=True)
class Record:
    """One site or link: its values by the column names in `fields`, and its place in the file.

    A reader marks a transformer by giving its link the value `transformer`.
    """

    where: str
    values: dict[str, Any]

    @property
    def ends(self) -> tuple[str, str]:
        """The ids of a link's two sites."""
        return self.values["from"], self.values["to"]

    def without(self, *names: str) -> dict[str, Any]:
        return {name: value for name, value in self.values.items() if name not in names}

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")


@dataclass
class RawNetwork:
    """Sites by id, and links whose `from` and `to` are ids. `where` begins a message about the whole.

    `bare_length` is set where some length came with no unit, and `unused` holds the names of the
    columns or attributes that were not read. `unit` is that of the coordinates, if the file declares
    their reference system. `named` holds the key of each column that was found.
    """

    name: str
    where: str
    sites: dict[str, Record] = field(default_factory=dict)
    links: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    bare_length: bool = False
    unused: dict[str, None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    unit: str | None = None
    named: set[str | None] = field(default_factory=set)

    def add_site(self, identifier: str, record: Record) -> None:
        if identifier in self.sites:
            raise record.error(f"an earlier site also has the id {identifier!r:.60}. Give each its own.")
        self.check_size(sites=len(self.sites) + 1)
        self.sites[identifier] = record

    def add_link(self, record: Record) -> None:
        self.check_size(links=len(self.links) + 1)
        self.links.append(record)

    def check_size(self, *, sites: int = 0, links: int = 0) -> None:
        for count, most, what in ((sites, limits.SITES, "sites"), (links, limits.LINKS, "links")):
            if count > most:
                raise InputError(
                    f"{self.where} has more than the limit of {most:,} {what}. Study a part of it."
                )

    def check_named(self, headers: dict[str, str]) -> None:
        """Refuse a key, such as `network.length_column`, whose header was not found."""
        for key, header in headers.items():
            if key not in self.named:
                fix = suggest(header, self.unused) if self.unused else "Remove the key."
                raise InputError(f"{self.where} has no column {header!r:.60} for {key}. {fix}")

    def ids_by_label(self) -> dict[str, list[str]]:
        """The ids of the sites that bear each label. A site without a name is labelled by its id."""
        ids: dict[str, list[str]] = {}
        for identifier, site in self.sites.items():
            ids.setdefault(site.values.get("name", identifier), []).append(identifier)
        return ids

    def declare_ends(self) -> None:
        """Make a site of every link end that is not one yet, for formats that need list no sites."""
        for link in self.links:
            for end in link.ends:
                if end not in self.sites:
                    self.add_site(end, Record(link.where, {}))

    def pair_directions(self, is_directed: Callable[[Record], bool] = lambda link: True) -> None:
        """A directed edge and its reverse are one fibre. It has the values of both, the first's first."""
        waiting: dict[tuple[str, str], deque[Record]] = defaultdict(deque)
        kept, reverses, unlike = [], [], []
        for link in self.links:
            source, target = link.ends
            if source == target or not is_directed(link):
                kept.append(link)
            elif waiting[target, source]:
                first = waiting[target, source].popleft()
                reverses.append(f"{source}–{target}")
                values = link.without("from", "to", "geometry")
                if any(first.values.get(name, value) != value for name, value in values.items()):
                    unlike.append(reverses[-1])
                first.values = values | first.values
            else:
                waiting[source, target].append(link)
                kept.append(link)
        self.links = kept
        if reverses:
            self.notes.append(
                f"Dropped {itemised(reverses, 'directed edge')}. Each is an earlier one reversed."
            )
        if unlike:
            self.warnings.append(
                f"The two directions of {itemised(unlike, 'link')} state different values, and the "
                "earlier one's are used. Make them agree, or make two fibres undirected edges."
            )


def too_deep(where: str) -> InputError:
    return InputError(f"{where} is nested deeper than the limit of {limits.NESTING} levels. Export it again.")


def itemised(names: list[str], noun: str) -> str:
    """As in `2 links (A–B, B–C)`."""
    return f"{counted(len(names), noun)} ({some(dict.fromkeys(names))})"
