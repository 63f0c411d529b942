"""GraphML. NetworkX's reader would reorder the edges, expand entities and name no line in an error."""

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
    tag: str
    attributes: dict[str, str]
    line: int
    text: list[str] = field(default_factory=list)
    data: dict[str, str] = field(default_factory=dict)


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    text = decode_xml(read_bytes(file, "network.file"), raw.where, raw.notes, options.text_encoding)
    if not text.strip():
        raise InputError(f"{raw.where} is empty. Export the network again.")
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
        self._raw, self._graph = raw, graph
        self._open: list[_Element] = []
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._graphs = 0
        self.directed: set[int] = set()  # the `id` of each directed edge's record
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
            if self._is_directed(element):
                self.directed.add(id(self._raw.links[-1]))
        elif element.tag == "data" and text:
            key = given.get("key", "")
            self._open[-1].data[self._names.get(key) or key] = text
        elif element.tag == "default":
            key = self._open[-1].attributes.get("id", "")
            for kind, defaults in self._defaults.items():
                if self._open[-1].attributes.get("for", "all") in (kind, "all"):
                    defaults[self._names.get(key) or key] = text
        elif element.tag in ("NodeLabel", "EdgeLabel") and text:  # yEd keeps labels among the graphics
            owners = [outer for outer in self._open if outer.tag in ("node", "edge")]
            if owners:
                owners[-1].data.setdefault("label", text)

    def _is_directed(self, edge: _Element) -> bool:
        """As the edge says, else as the innermost graph that has a default does."""
        if "directed" in edge.attributes:
            return edge.attributes["directed"].lower() in ("true", "1")
        defaults = (outer.attributes.get("edgedefault") for outer in reversed(self._open))
        return next(filter(None, defaults), None) == "directed"
