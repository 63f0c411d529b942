"""Read GraphML.

NetworkX's reader will not do, since it would reorder the edges, expand entities and name no line in an error.
"""

from dataclasses import dataclass, field
from xml.parsers import expat

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.text import decode_xml, read_bytes
from qkdjax.readers.formats.graphs import GraphBuilder
from qkdjax.readers.raw import OtherFormat, RawNetwork, too_deep
from qkdjax.readers.reading import ReadOptions


@dataclass(slots=True)
class _Element:
    """An XML element that is still open, with the text and the `<data>` values found in it so far."""

    tag: str
    attributes: dict[str, str]
    line: int
    text: list[str] = field(default_factory=list)
    data: dict[str, str] = field(default_factory=dict)


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Add the nodes and edges of the file's one graph to `raw`."""
    text = decode_xml(read_bytes(file, "network.file"), raw.where, raw.notes, options.text_encoding)
    if not text.strip():
        raise InputError(f"{raw.where} is empty. Export the network again.")
    # A rough count refuses a vast file before it is parsed.
    raw.check_size(sites=text.count("<node "), links=text.count("<edge "))
    document = _Document(raw, GraphBuilder(raw, options))
    try:
        document.parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{raw.where}, line {error.lineno}: broken XML ({cause}). Correct it.") from None
    raw.pair_directions(lambda link: id(link) in document.directed)


class _Document:
    """Hands on each node and edge as its element closes, so that no tree is built."""

    def __init__(self, raw: RawNetwork, graph: GraphBuilder) -> None:
        self._raw = raw
        self._graph = graph
        self._open: list[_Element] = []  # from the root to the innermost
        self._key_names: dict[str, str] = {}  # the attribute that each `<key>` declares, by its id
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._graphs = 0
        self.directed: set[int] = set()  # the `id` of each directed edge's record
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._add_text
        # Declarations can make a small file expand without bound.
        self.parser.EntityDeclHandler = self._refuse_declaration
        self.parser.AttlistDeclHandler = self._refuse_declaration

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._raw.where}, line {self.parser.CurrentLineNumber}: {message}")

    def _refuse_declaration(self, *_: object) -> None:
        raise self._error("XML entity and attribute declarations are not read. Remove the DOCTYPE.")

    def _add_text(self, text: str) -> None:
        self._open[-1].text.append(text)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        """Open an element, unless it is one that a network cannot have."""
        _namespace, _, tag = name.rpartition(":")
        if not self._open and tag != "graphml":
            raise OtherFormat(f"{self._raw.where} is <{tag:.40}>, not GraphML.")
        if len(self._open) == limits.NESTING:
            raise too_deep(self._raw.where)
        if tag == "hyperedge":
            raise self._error("a hyperedge is not a fibre. Replace it by edges.")
        if tag == "graph" and len(self._open) == 1:
            self._graphs += 1
            if self._graphs > 1:
                raise self._error("a second graph begins. Keep one graph a file.")
        if tag == "locator":
            raise self._error("a locator points to a part of the graph in another file. Put that part here.")
        if tag == "key":
            self._key_names[attributes.get("id", "")] = attributes.get("attr.name", "")
        self._open.append(_Element(tag, attributes, self.parser.CurrentLineNumber))

    def _end(self, _: str) -> None:
        """Close an element, and hand what it states to the graph or to the element that holds it."""
        element = self._open.pop()
        text = "".join(element.text).strip()
        if element.tag == "node":
            data = self._defaults["node"] | element.data
            self._graph.node(element.line, element.attributes.get("id"), data)
        elif element.tag == "edge":
            self._add_edge(element)
        elif element.tag == "data" and text:
            name = self._attribute_name(element.attributes.get("key", ""))
            self._open[-1].data[name] = text
        elif element.tag == "default":
            self._set_default(self._open[-1], text)
        elif element.tag in ("NodeLabel", "EdgeLabel") and text:  # yEd keeps labels among the graphics
            owners = [outer for outer in self._open if outer.tag in ("node", "edge")]
            if owners:
                owners[-1].data.setdefault("label", text)

    def _attribute_name(self, key_id: str) -> str:
        """Return the name that a `<key>` declares, or its id if it declares none."""
        return self._key_names.get(key_id) or key_id

    def _set_default(self, key: _Element, value: str) -> None:
        """Record the default of a `<key>`, for nodes, edges or both."""
        name = self._attribute_name(key.attributes.get("id", ""))
        for kind, defaults in self._defaults.items():
            if key.attributes.get("for", "all") in (kind, "all"):
                defaults[name] = value

    def _add_edge(self, edge: _Element) -> None:
        data = self._defaults["edge"] | edge.data
        self._graph.edge(edge.line, edge.attributes.get("source"), edge.attributes.get("target"), data)
        if self._is_directed(edge):
            self.directed.add(id(self._raw.links[-1]))

    def _is_directed(self, edge: _Element) -> bool:
        """Return whether an edge is directed: as it says, else as the innermost graph with a default does."""
        if "directed" in edge.attributes:
            return edge.attributes["directed"].lower() in ("true", "1")
        for outer in reversed(self._open):
            default = outer.attributes.get("edgedefault")
            if default:
                return default == "directed"
        return False
