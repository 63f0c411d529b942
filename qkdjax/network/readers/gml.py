"""GML, as found in the wild. NetworkX's reader refuses repeated labels and edges, and non-ASCII text."""

import html
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from qkdjax.core import limits
from qkdjax.core.errors import InputError
from qkdjax.inputs.text import read_text
from qkdjax.network.draft import Draft
from qkdjax.network.readers.graphs import GraphBuilder

if TYPE_CHECKING:
    from qkdjax.network.options import NetworkOptions

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"\n]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d].*")
_ENTITY = re.compile(r"&#?\w{1,10};")


def read(file: str, draft: Draft, options: "NetworkOptions") -> None:
    text = read_text(file, "network.file", draft.notes)
    if text.lstrip().startswith("<"):
        raise InputError(f"{draft.where} is XML, not Graph Modelling Language. Export GeoJSON or GraphML.")
    draft.check_size(sites=text.count("node ["), links=text.count("edge ["))
    graph, graphs = GraphBuilder(draft, options.length_unit), 0
    for path, line, values in _blocks(text, draft):
        if path == ["graph", "node"]:
            graph.node(line, values.pop("id", None), values)
        elif path == ["graph", "edge"]:
            graph.edge(line, values.pop("source", None), values.pop("target", None), values)
        elif path == ["graph"]:
            graphs += 1
            if values.get("directed") == "1":
                draft.pair_directions()
    if graphs != 1:
        raise InputError(f"{draft.where} has {graphs} graph [ ... ] blocks. A GML network needs exactly one.")


def _blocks(text: str, draft: Draft) -> Iterator[tuple[list[str], int, dict[str, Any]]]:
    """Each `key [ ... ]` as it closes: the keys that lead to it, its first line, and its plain values."""
    path: list[str] = []
    opened: list[tuple[int, dict[str, Any]]] = [(1, {})]
    key, line = None, 1
    for found in _TOKEN.finditer(text):
        token = found[0]
        if token == "\n" or token[0] == "#":
            pass
        elif key is None and token == "]" and path:
            start, values = opened.pop()
            yield list(path), start, values
            if path.pop() == "graphics" and path == ["graph", "node"] and {"x", "y"} <= values.keys():
                opened[-1][1].setdefault("x", values["x"])
                opened[-1][1].setdefault("y", values["y"])
        elif key is None and _KEY.fullmatch(token):
            key = token
        elif key is None or token in ("]", '"'):
            raise InputError(
                f"{draft.where}, line {line}: {token!r:.40} is out of place. "
                "GML is pairs of a key and a value; check the quotes and brackets."
            )
        elif token == "[":
            if len(path) == limits.NESTING:
                raise draft.too_deep()
            path.append(key.lower())
            opened.append((line, {}))
            key = None
        else:
            opened[-1][1][key.lower()] = _ENTITY.sub(
                lambda entity: html.unescape(entity[0]), token.strip('"')
            )
            key = None
        line += token.count("\n")
    if path:
        raise InputError(
            f"{draft.where}, line {opened[-1][0]}: this {path[-1]:.40} is never closed. Add its ]."
        )
