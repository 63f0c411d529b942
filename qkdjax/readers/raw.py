"""A network as a file states it, before lengths are found and awkward parts are treated.

The reader of each format fills a `RawNetwork`, and `assemble` makes a `Network` of it.
"""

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

    `where` begins any message about it.
    """

    where: str
    values: dict[str, Any]

    @property
    def ends(self) -> tuple[str, str]:
        """The ids of a link's two sites."""
        return self.values["from"], self.values["to"]

    @property
    def is_transformer(self) -> bool:
        return "transformer" in self.values

    def mark_transformer(self) -> None:
        """Make this link a transformer. It joins buses within one substation, so it has no length."""
        self.values.update(length=0.0, transformer=True)

    def without(self, *names: str) -> dict[str, Any]:
        """Return a copy of the values that lacks the named columns."""
        return {name: value for name, value in self.values.items() if name not in names}

    def error(self, message: str) -> InputError:
        """Return an error that points to this record's place in the file."""
        return InputError(f"{self.where}: {message}")


@dataclass
class RawNetwork:
    """Sites by id, and links whose `from` and `to` are ids, with what the reader has to say of them."""

    name: str
    where: str  # begins a message about the whole file
    sites: dict[str, Record] = field(default_factory=dict)
    links: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    bare_length: bool = False  # some length came with no unit
    unused: dict[str, None] = field(default_factory=dict)  # an ordered set of the headers that were not read
    warnings: list[str] = field(default_factory=list)
    unit: str | None = None  # of the coordinates, if the file declares their reference system
    named: set[str | None] = field(default_factory=set)  # the config key of each column that was found

    def note_unused(self, header: str) -> None:
        """Record a column or an attribute that was not read, for a note to name."""
        self.unused[header] = None

    def add_site(self, identifier: str, record: Record) -> None:
        if identifier in self.sites:
            raise record.error(f"an earlier site also has the id {identifier!r:.60}. Give each its own.")
        self.check_size(sites=len(self.sites) + 1)
        self.sites[identifier] = record

    def add_link(self, record: Record) -> None:
        self.check_size(links=len(self.links) + 1)
        self.links.append(record)

    def check_size(self, *, sites: int = 0, links: int = 0) -> None:
        """Refuse a network with more `sites` or `links` than the limits allow."""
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
        """Return the ids of the sites that bear each label. A site without a name is labelled by its id."""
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
        """Make one link of each directed edge and its reverse, since they are one fibre.

        The link has the values of both. Where they differ, those of the earlier edge count.
        """
        unpaired: dict[tuple[str, str], deque[Record]] = defaultdict(deque)
        kept = []
        reverses = []
        unlike = []
        for link in self.links:
            source, target = link.ends
            if source == target or not is_directed(link):
                kept.append(link)
            elif unpaired[target, source]:
                earlier = unpaired[target, source].popleft()
                reverses.append(f"{source}–{target}")
                # These three differ between the directions as a matter of course.
                values = link.without("from", "to", "geometry")
                if any(earlier.values.get(name, value) != value for name, value in values.items()):
                    unlike.append(f"{source}–{target}")
                earlier.values = values | earlier.values
            else:
                unpaired[source, target].append(link)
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
    """Return the error for a file whose brackets or elements are nested past the limit."""
    return InputError(f"{where} is nested deeper than the limit of {limits.NESTING} levels. Export it again.")


def itemised(names: list[str], noun: str) -> str:
    """Return a count with some of the names, as in `2 links (A–B, B–C)`."""
    return f"{counted(len(names), noun)} ({some(dict.fromkeys(names))})"
