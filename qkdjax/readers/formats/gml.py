"""GML, as found in the wild. NetworkX's reader refuses repeated labels and edges, and non-ASCII text."""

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

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"\n]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d].*")
_ENTITY = re.compile(r"&#?\w{1,10};")


def read(file: str, raw: RawNetwork, options: ReadOptions) -> None:
    text = read_text(file, "network.file", raw.notes, options.text_encoding)
    if text.lstrip().startswith("<"):
        raise InputError(f"{raw.where} is XML, not Graph Modelling Language. Export GeoJSON or GraphML.")
    raw.check_size(sites=text.count("node ["), links=text.count("edge ["))
    graph, graphs = GraphBuilder(raw, options), 0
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
    """Each block as it closes."""
    opened = [_Block((), 1, {})]
    key, line = None, 1
    for token in (match[0] for match in _TOKEN.finditer(text)):
        block = opened[-1]
        if token == "\n" or token[0] == "#":
            pass
        elif key is None and token == "]" and block.path:
            yield opened.pop()
            if block.path == ("graph", "node", "graphics") and {"x", "y"} <= block.values.keys():
                for axis in "xy":
                    opened[-1].values.setdefault(axis, block.values[axis])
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
            block.values[key] = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
            key = None
        line += token.count("\n")
    if (block := opened[-1]).path:
        raise InputError(f"{where}, line {block.line}: this {block.path[-1]:.40} is never closed. Add its ].")
