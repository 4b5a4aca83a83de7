"""An order of the unknowns that brings the entries of a sparse matrix close to its diagonal.

As in the method of Cuthill and McKee, they are sorted by their distance from one end of the graph.
The two sides of the band are kept apart: where entries link unknowns one way only, as decay does,
a band that is narrow on one side is far less work.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy

from dqme.linalg.products.pattern import Pattern


class Band(NamedTuple):
    """The new position of each unknown, and the reach of the band below and above the diagonal."""

    positions: np.ndarray
    lower: int
    upper: int


@functools.lru_cache(maxsize=64)
def narrowest_band(pattern: Pattern) -> Band:
    """Return the best of several orders. Parts that no entry links follow one another."""
    n, rows, columns = pattern.size, pattern.rows, pattern.columns
    links = scipy.sparse.csr_array((np.ones(pattern.count), (rows, columns)), (n, n))
    both_ways = links.maximum(links.T)
    count, part = scipy.sparse.csgraph.connected_components(both_ways, directed=False)

    def farthest(distance: np.ndarray) -> np.ndarray:
        order = np.lexsort((-distance, part))
        return order[np.searchsorted(part[order], np.arange(count))]

    def distances(graph: "scipy.sparse.csr_array", sources: np.ndarray) -> np.ndarray:
        return scipy.sparse.csgraph.dijkstra(graph, indices=sources, min_only=True)

    # A step against a one-way link is long, so that it is taken only where there is no other way.
    # A step along one is free, to within what is rounded off below.
    one_way = (8 * both_ways - 7 * links.T) - (1 - 0.5 / n) * (both_ways - links)
    first = farthest(distances(one_way, farthest(np.zeros(n))))
    corners, away = [first], [distances(both_ways, first)]
    for _ in range(3):
        corners.append(farthest(np.min(away, axis=0)))
        away.append(distances(both_ways, corners[-1]))

    queue = scipy.sparse.csgraph.reverse_cuthill_mckee(both_ways, symmetric_mode=True)
    orders = [o[np.argsort(part[o], kind="stable")] for o in (np.arange(n), queue, queue[::-1])]
    for i, corner in enumerate(corners):
        # The distance from another corner orders the unknowns within each level.
        levels = away[i], np.floor(distances(one_way, corner))
        for level, across in itertools.product(levels, away[:i] + away[i + 1 :]):
            orders.append(np.lexsort((across, level, part)))

    def work(positions: np.ndarray) -> np.ndarray:
        offsets, (lower, upper) = positions[rows] - positions[columns], np.zeros((2, count), int)
        np.maximum.at(lower, part[rows], offsets)
        np.maximum.at(upper, part[rows], -offsets)
        return (lower + 16) * (lower + upper + 16)

    candidates = np.argsort(orders, axis=1)
    positions = candidates[np.argmin(list(map(work, candidates)), axis=0)[part], np.arange(n)]
    offsets = positions[rows] - positions[columns]
    return Band(
        positions.astype(np.int32), int(offsets.max(initial=0)), int(-offsets.min(initial=0))
    )
