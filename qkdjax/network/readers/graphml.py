"""GraphML. NetworkX's reader would reorder the edges, expand entities and name no line in an error."""

import contextlib
import re
from dataclasses import dataclass, field
from xml.parsers import expat

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.text import decode, read_bytes
from qkdjax.network.raw import RawNetwork, too_deep
from qkdjax.network.readers.graphs import GraphBuilder
from qkdjax.network.reading import ReadOptions


@dataclass(slots=True)
class _Element:
    tag: str
    attributes: dict[str, str]
    line: int
    text: list[str] = field(default_factory=list)
    data: dict[str, str] = field(default_factory=dict)


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    text = _text(read_bytes(file, "network.file"), raw)
    if not text.strip():
        raise InputError(f"{raw.where} is empty. Export the network again.")
    raw.check_size(sites=text.count("<node "), links=text.count("<edge "))
    document = _Document(raw, GraphBuilder(raw, options.length_unit))
    try:
        document.parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{raw.where}, line {error.lineno}: broken XML ({cause}). Correct it.") from None
    if document.directed:
        raw.pair_directions()


def _text(data: bytes, raw: RawNetwork) -> str:
    """Editors change the encoding and leave the declaration, so that counts only where UTF-8 fails."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", data[:200], re.IGNORECASE)
    if declared and data.decode("utf-8", "ignore").encode() != data:
        with contextlib.suppress(LookupError, UnicodeError):
            data = data.decode(declared[1].decode()).encode()
    return re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", decode(data, raw.where, raw.notes))


class _Document:
    """Hands on each node and edge as its element closes, so that no tree is built."""

    def __init__(self, raw: RawNetwork, graph: GraphBuilder) -> None:
        self._raw, self._graph = raw, graph
        self._open: list[_Element] = []
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._graphs = 0
        self.directed = False
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = lambda text: self._open[-1].text.append(text)
        self.parser.EntityDeclHandler = self._refuse_declaration
        self.parser.AttlistDeclHandler = self._refuse_declaration

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._raw.where}, line {self.parser.CurrentLineNumber}: {message}")

    def _refuse_declaration(self, *_: object) -> None:
        raise self._error("XML entity and attribute declarations are not read. Remove the DOCTYPE.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        if not self._open and tag != "graphml":
            raise self._error(f"this is <{tag:.40}>, not GraphML. Export the network as GraphML.")
        if len(self._open) == limits.NESTING:
            raise too_deep(self._raw.where)
        if tag == "hyperedge":
            raise self._error("a hyperedge is not a fibre. Replace it by edges.")
        if tag == "graph" and len(self._open) == 1:
            self._graphs += 1
            if self._graphs > 1:
                raise self._error("a second graph begins. Keep one graph a file.")
            self.directed = attributes.get("edgedefault") == "directed"
        if tag == "key":
            self._names[attributes.get("id", "")] = attributes.get("attr.name", "")
        self._open.append(_Element(tag, attributes, self.parser.CurrentLineNumber))

    def _end(self, _: str) -> None:
        element = self._open.pop()
        given, text = element.attributes, "".join(element.text).strip()
        if element.tag == "node":
            self._graph.node(element.line, given.get("id"), self._defaults["node"] | element.data)
        elif element.tag == "edge":
            data = self._defaults["edge"] | element.data
            self._graph.edge(element.line, given.get("source"), given.get("target"), data)
        elif element.tag == "data" and text:
            key = given.get("key", "")
            self._open[-1].data[self._names.get(key) or key] = text
        elif element.tag == "default" and (key_name := self._open[-1].attributes.get("attr.name")):
            for kind, defaults in self._defaults.items():
                if self._open[-1].attributes.get("for", "all") in (kind, "all"):
                    defaults[key_name] = text
        elif element.tag == "NodeLabel" and text:  # yEd keeps the label among a node's graphics
            nodes = [outer for outer in self._open if outer.tag == "node"]
            if nodes:
                nodes[-1].data.setdefault("label", text)
