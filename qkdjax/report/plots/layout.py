"""Places for sites that have no coordinates, such that distance on the page follows fibre distance.

Classical scaling against a few pivot sites gives a start (Brandes and Pich 2006), and stress
majorization over the links and the pivots refines it. The cost is linear in the size of the network.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_PAIRS = 150_000  # of a site and a pivot; in a small network, every site is a pivot
_ROUNDS = 80


def lay_out(count: int, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(x, y) of `count` sites, given each link's two site numbers and its length."""
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    graph = _connected(count, ends, lengths)
    pivots, distance = _pivots(graph, min(count, max(_PAIRS // count, 20)))
    squares = distance.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    start = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    place = start[:, 1] + 1j * start[:, 0]
    place *= distance.max() / np.ptp(place.real)
    place += [0.1, 0.1j] @ np.random.default_rng(0).normal(size=(2, count))  # parts twin sites

    links = graph.tocoo()
    site = np.concatenate([np.tile(np.arange(count), len(pivots)), links.row])
    other = np.concatenate([np.repeat(pivots, count), links.col])
    wanted = np.concatenate([distance.ravel(), links.data])
    # A pivot stands for all the sites around it, so its pull falls off more slowly.
    weight = (site != other) / np.maximum(wanted, 0.1) ** (2 if len(pivots) == count else 1)
    total = np.bincount(site, weight)
    for _ in range(_ROUNDS):
        apart = place[site] - place[other]
        pull = weight * (place[other] + apart * (wanted / np.maximum(np.abs(apart), 1e-9)))
        place = 0.2 * place + 0.8 * (np.bincount(site, pull.real) + 1j * np.bincount(site, pull.imag)) / total
    return np.column_stack([place.real, place.imag])


def _connected(count: int, ends: np.ndarray, lengths: np.ndarray) -> sparse.csr_array:
    """The links both ways, with very short and very long ones moderated, and islands tied to the first."""
    ends, first = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)
    typical = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 1
    spans = np.clip(lengths[first] / typical, 0.5, 4)
    graph = sparse.csr_array((spans, tuple(ends.T)), shape=(count, count))
    heads = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1][1:]
    graph += sparse.csr_array((np.full(len(heads), 3.0), (np.zeros_like(heads), heads)), shape=graph.shape)
    return graph + graph.T


def _pivots(graph: sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sites that are each the farthest from those before, and their distances to all sites."""
    pivots, rows, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        rows.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.array(rows)
