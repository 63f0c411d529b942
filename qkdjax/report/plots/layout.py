"""Places for sites that have no coordinates, such that distance on the page follows fibre distance.

Classical scaling against a few pivot sites gives a start (Brandes and Pich 2006), and stress
majorization over the links and the pivots refines it. The cost is linear in the size of the network.

Inside this module a place is the complex number x + iy, and lengths are in units of the median link.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_MOST_PAIRS = 150_000  # of a site and a pivot; in a small network, every site is a pivot
_FEWEST_PIVOTS = 20  # however large the network
_ROUNDS = 80
# A link is drawn no shorter and no longer than this, so that a few extreme ones do not decide the scale.
_SHORTEST_LINK = 0.5
_LONGEST_LINK = 4
_ISLAND_DISTANCE = 3.0


def lay_out(count: int, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the (x, y) of `count` sites, given each link's two site numbers and its length."""
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    graph = _connected_graph(count, ends, lengths)
    pivot_count = min(count, max(_MOST_PAIRS // count, _FEWEST_PIVOTS))
    pivots, distances = _pivots(graph, pivot_count)
    places = _refined(_classical_scaling(distances), graph, pivots, distances)
    return np.column_stack([places.real, places.imag])


def _connected_graph(count: int, ends: np.ndarray, lengths: np.ndarray) -> sparse.csr_array:
    """Return the symmetric matrix of the lengths to draw, with each island tied to site 0."""
    # Of parallel links, only the first counts.
    pairs, first_link = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)
    positive_lengths = lengths[lengths > 0]
    typical = np.median(positive_lengths) if len(positive_lengths) else 1
    drawn_lengths = np.clip(lengths[first_link] / typical, _SHORTEST_LINK, _LONGEST_LINK)
    graph = sparse.csr_array((drawn_lengths, (pairs[:, 0], pairs[:, 1])), shape=(count, count))

    _, island_of_site = csgraph.connected_components(graph, directed=False)
    _, first_site_of_island = np.unique(island_of_site, return_index=True)
    tied = first_site_of_island[1:]  # the first island is that of site 0
    tie_lengths = np.full(len(tied), _ISLAND_DISTANCE)
    graph += sparse.csr_array((tie_lengths, (np.zeros_like(tied), tied)), shape=graph.shape)
    return graph + graph.T


def _pivots(graph: sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose `count` sites, each the farthest from those before it.

    Return them, and their distances to all sites with the axes (pivot, site).
    """
    pivots = []
    distances = []
    to_nearest_pivot = np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivot = int(to_nearest_pivot.argmax())
        to_pivot = csgraph.dijkstra(graph, indices=pivot)
        pivots.append(pivot)
        distances.append(to_pivot)
        to_nearest_pivot = np.minimum(to_nearest_pivot, to_pivot)
    return np.array(pivots), np.array(distances)


def _classical_scaling(distances: np.ndarray) -> np.ndarray:
    """Return first places, along the two main axes of the sites' squared distances to the pivots."""
    squares = distances.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    _, eigenvectors = np.linalg.eigh(centred.T @ centred)  # by ascending eigenvalue
    y, x = (centred @ eigenvectors[:, -2:]).T
    places = x + 1j * y
    places *= distances.max() / np.ptp(places.real)

    # Sites with the same distances to every pivot land on one spot, and a little noise parts them.
    noise = np.random.default_rng(0).normal(size=(2, len(places)))
    return places + np.array([0.1, 0.1j]) @ noise


def _refined(
    places: np.ndarray, graph: sparse.csr_array, pivots: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Move each site, round by round, towards its wanted distance from each pivot and each neighbour."""
    count = len(places)
    links = graph.tocoo()
    # These have one entry for each pair: every site with every pivot, and then each link both ways.
    site = np.concatenate([np.tile(np.arange(count), len(pivots)), links.row])
    other = np.concatenate([np.repeat(pivots, count), links.col])
    wanted = np.concatenate([distances.ravel(), links.data])

    # If only some sites are pivots, each stands for all the sites around it, so pull falls off more slowly.
    falloff = 2 if len(pivots) == count else 1
    weight = np.where(site == other, 0, 1 / np.maximum(wanted, 0.1) ** falloff)
    total_weight = np.bincount(site, weight)

    for _ in range(_ROUNDS):
        apart = places[site] - places[other]
        # A pair would have its site in the same direction from the other, but at the wanted distance.
        target = places[other] + apart * (wanted / np.maximum(np.abs(apart), 1e-9))
        pull = weight * target
        total_pull = np.bincount(site, pull.real) + 1j * np.bincount(site, pull.imag)
        # All sites move at once, so each goes only part of the way, lest they overshoot.
        places = 0.2 * places + 0.8 * total_pull / total_weight
    return places
