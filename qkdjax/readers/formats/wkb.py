"""Well-known binary (WKB), the form in which GDAL hands over a geometry."""

import io
import struct

import numpy as np

POINT, LINE, POLYGON = 1, 2, 3
COLLECTIONS = (4, 5, 6, 7)


def parse(data: bytes | None) -> tuple[str | None, list[np.ndarray]]:
    """GeoJSON's name for a 2D geometry, with its parts as rows of x and y. Lines win in a mixture."""
    parts: dict[int, list[np.ndarray]] = {POINT: [], LINE: []}
    stream, pending, is_area = io.BytesIO(data or b""), int(bool(data)), False
    while pending:  # a collection's members follow it, each with a header of its own
        pending -= 1
        order = "<" if stream.read(1) == b"\1" else ">"
        kind = _count(stream, order)
        if kind in COLLECTIONS:
            pending += _count(stream, order)
        elif kind in parts:
            vertices = _vertices(stream, order, 1 if kind == POINT else _count(stream, order))
            if not np.isnan(vertices).all():  # an empty point is written as NaN
                parts[kind].append(vertices)
        elif kind == POLYGON:
            is_area = True
            for _ in range(_count(stream, order)):
                _vertices(stream, order, _count(stream, order))
        else:
            return "Surface", []
    if parts[LINE]:
        return "MultiLineString", parts[LINE]
    if parts[POINT]:
        return ("Point", parts[POINT]) if len(parts[POINT]) == 1 else ("MultiPoint", [])
    return "Polygon" if is_area else None, []


def _count(stream: io.BytesIO, order: str) -> int:
    return struct.unpack(f"{order}I", stream.read(4))[0]


def _vertices(stream: io.BytesIO, order: str, count: int) -> np.ndarray:
    return np.frombuffer(stream.read(16 * count), f"{order}f8").reshape(count, 2).astype(float)
