"""Read GML, the Graph Modelling Language, as it is found in the wild.

A file is pairs of a key and a value, where a value may be a block of further pairs in square brackets.
NetworkX's reader will not do, since it refuses repeated labels and edges, and text that is not ASCII.
"""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.text import read_text
from qkdjax.readers.formats.graphs import GraphBuilder
from qkdjax.readers.raw import RawNetwork, too_deep
from qkdjax.readers.reading import ReadOptions

# A comment, a quoted text, a bracket, a stray quote, a line's end, or a bare word.
_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"\n]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d].*")  # it starts with a letter or an underscore
_ENTITY = re.compile(r"&#?\w{1,10};")  # such as &uuml;


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    """Add the nodes and edges of the file's one graph to `raw`."""
    text = read_text(file, "network.file", raw.notes, options.text_encoding)
    if text.lstrip().startswith("<"):
        raise InputError(f"{raw.where} is XML, not Graph Modelling Language. Export GeoJSON or GraphML.")
    # A rough count refuses a vast file before it is parsed.
    raw.check_size(sites=text.count("node ["), links=text.count("edge ["))
    graph = GraphBuilder(raw, options)
    graphs = 0
    for path, line, values in _blocks(text, raw.where):
        if path == ("graph", "node"):
            graph.node(line, values.pop("id", None), values)
        elif path == ("graph", "edge"):
            graph.edge(line, values.pop("source", None), values.pop("target", None), values)
        elif path == ("graph",):
            graphs += 1
            if values.get("directed") == "1":
                raw.pair_directions()
    if graphs != 1:
        raise InputError(f"{raw.where} has {graphs} graph [ ... ] blocks. A GML network needs exactly one.")


class _Block(NamedTuple):
    """A `key [ ... ]`, with the keys that lead to it, its first line and its plain values."""

    path: tuple[str, ...]
    line: int
    values: dict[str, str]


def _blocks(text: str, where: str) -> Iterator[_Block]:
    """Yield each block as it closes, so that inner blocks come before the one that holds them."""
    opened = [_Block((), 1, {})]  # from the file as a whole to the innermost block
    key = None  # the key that waits for its value
    line = 1
    for match in _TOKEN.finditer(text):
        token = match[0]
        block = opened[-1]
        if token == "\n" or token.startswith("#"):
            pass
        elif key is None and token == "]" and block.path:
            yield opened.pop()
            if block.path == ("graph", "node", "graphics"):
                _pass_position_on(block, node=opened[-1])
        elif key is None and _KEY.fullmatch(token):
            key = token.lower()
        elif key is None or token in ("]", '"'):
            raise InputError(
                f"{where}, line {line}: {token!r:.40} is out of place. "
                "GML is pairs of a key and a value; check the quotes and brackets."
            )
        elif token == "[":
            if len(block.path) == limits.NESTING:
                raise too_deep(where)
            opened.append(_Block((*block.path, key), line, {}))
            key = None
        else:
            block.values[key] = _unquoted(token)
            key = None
        line += token.count("\n")
    block = opened[-1]
    if block.path:
        raise InputError(f"{where}, line {block.line}: this {block.path[-1]:.40} is never closed. Add its ].")


def _pass_position_on(graphics: _Block, node: _Block) -> None:
    """Give a node the x and y of its `graphics` block, unless it states its own."""
    if "x" in graphics.values and "y" in graphics.values:
        node.values.setdefault("x", graphics.values["x"])
        node.values.setdefault("y", graphics.values["y"])


def _unquoted(token: str) -> str:
    """Return a value without its quotes, and with the characters that its entities stand for."""
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
