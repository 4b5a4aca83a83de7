"""Which matrices of a hierarchy act on which.

A matrix stands for the numbers of quanta in the modes. They are in lexicographic order, which
adding a quantum preserves: the matrices that have room for one more go, in order, to those that
have one in that mode. So no neighbour has to be searched for.
"""

import functools
from typing import NamedTuple

import numpy as np

from dqme._precision import real_dtype

# In place of a mode: no quantum is made, or none is taken.
NO_MODE = -1
Moves = tuple[tuple[int, int], ...]
"""Pairs (j, k), each of which stands for bⱼ† bₖ: a quantum moves from mode k to mode j."""


class Links(NamedTuple):
    """Matrix `row` gains matrix `source`, times `factor` and the coefficient of a `move`."""

    row: np.ndarray
    source: np.ndarray
    factor: np.ndarray
    move: np.ndarray


def links(modes: int, depth: int, moves: Moves) -> Links:
    """Return the entries of these moves."""
    holders, quanta = _holders(modes, depth)
    to, of = np.array(moves).T
    factor = np.sqrt(quanta[to] * quanta[of]).astype(real_dtype())
    move = np.repeat(np.arange(len(moves), dtype=np.int32), holders.shape[1])
    return Links(holders[to].reshape(-1), holders[of].reshape(-1), factor.reshape(-1), move)


@functools.lru_cache(maxsize=8)
def _holders(modes: int, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each mode the matrices with quanta in it, and how many. `NO_MODE` is the last."""
    room, steps = np.array([depth]), []
    for _ in range(modes):
        parent = np.repeat(np.arange(len(room)), room + 1)
        quanta = np.arange(len(parent)) - np.searchsorted(parent, parent)
        room = room[parent] - quanta
        steps.append((parent, quanta))
    ancestor, rows = np.arange(len(room)), [(np.flatnonzero(room), np.ones(np.count_nonzero(room)))]
    for parent, quanta in reversed(steps):
        held, ancestor = quanta[ancestor], parent[ancestor]
        rows.append((np.flatnonzero(held), held[held > 0]))
    holders, counts = zip(*reversed(rows), strict=True)
    return np.array(holders, np.int32), np.array(counts, float)
