"""What GraphML and GML share: nodes with ids and labels, and edges between ids."""

from collections.abc import Mapping
from typing import Any

from qkdjax.network.names import clean
from qkdjax.readers import fields
from qkdjax.readers.raw import RawNetwork
from qkdjax.readers.reading import ReadOptions


class GraphBuilder:
    """Adds the nodes and edges of a file to a raw network."""

    def __init__(self, raw: RawNetwork, options: ReadOptions) -> None:
        self._raw = raw
        self._sites = fields.Attributes(fields.site_columns(options), raw)
        self._links = fields.Attributes(fields.link_columns(options), raw)

    def node(self, line: int, identifier: str | None, attributes: Mapping[str, Any]) -> None:
        """Add the site of the node that begins on `line`."""
        record = self._sites.record(f"{self._raw.where}, line {line}", attributes)
        if identifier is None:
            raise record.error("the node has no id. Give it one.")
        if record.values.get("name") == "None":  # how Python programs write a missing label
            del record.values["name"]
        self._raw.add_site(clean(identifier), record)

    def edge(self, line: int, source: str | None, target: str | None, attributes: Mapping[str, Any]) -> None:
        """Add the link of the edge that begins on `line`, between the nodes of two ids."""
        record = self._links.record(f"{self._raw.where}, line {line}", attributes)
        if source is None or target is None:
            raise record.error("the edge lacks its source or target. Give both.")
        record.values.update({"from": clean(source), "to": clean(target)})
        self._raw.add_link(record)
