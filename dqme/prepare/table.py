"""The entries of an equation's matrices in coordinates, within what a state can reach."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array

from dqme._precision import real_dtype
from dqme.generators.spaces import Space, stacked
from dqme.linalg.products.pattern import equal_pairs
from dqme.prepare.entries import (
    MOST_ENTRIES,
    Block,
    Entries,
    Kind,
    count_pairs,
    decoded,
    identity,
    sign_of,
)

_SWEEP_ENTRIES = 2**18
_MOST_SWEEPS = 48


class Table(NamedTuple):
    """Terms `factor · iᵖʰᵃˢᵉ · pool[first] · pool[second]`, in a row and a column of a matrix."""

    owner: np.ndarray
    row: np.ndarray
    column: np.ndarray
    mirrored: np.ndarray
    """Whether it lies on a diagonal only once the columns are mirrored."""
    phase: np.ndarray
    factor: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def where(self, chosen: np.ndarray) -> "Table":
        """Return some of the terms."""
        return Table(*(field[chosen] for field in self))

    def values(self, pool: Array) -> Array:
        """Return the terms, without their phases."""
        return self.factor * pool[self.first] * pool[self.second]

    def packed(self, size: int) -> "Table":
        """Return the real matrices that act on the real parts, and below them the imaginary."""
        odd = self.phase % 2
        upper, lower = (
            self._replace(
                row=self.row + half * size,
                column=self.column + (half ^ odd) * size,
                mirrored=odd < 0,
                phase=0 * odd,
                factor=self.factor * sign_of(self.phase + (1 - half) * odd * 2),
            )
            for half in (0, 1)
        )
        return _joined([upper, lower])


def tabulate(
    blocks: Sequence[Block], space: Space, support: np.ndarray | None
) -> tuple[Table, np.ndarray] | None:
    """Return the terms and the coordinates that `support` reaches, or None if they are too many."""
    mirror = space.mirror
    tables = _on_entries(blocks, space, support)
    if tables is None:
        return None
    table = _joined([_encoded(t, b.real, mirror) for t, b in zip(tables, blocks, strict=True)])
    if support is None:
        return table, np.ones(space.size, bool)
    index = np.arange(space.size)
    kept = reachable(np.r_[table.row, mirror], np.r_[table.column, index], support)
    return table.where(kept[table.column]), kept


def reachable(rows: np.ndarray, columns: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the mask of the indices to which entries lead from the mask `start`."""
    # A few sweeps of a small graph take less time than the import of SciPy's search.
    for _ in range(min(_SWEEP_ENTRIES // (len(rows) + 1), _MOST_SWEEPS)):
        new = rows[start[columns] & ~start[rows]]
        start = start.copy()
        start[new] = True
        if not len(new):
            return start
    size, sources = len(start), np.flatnonzero(start)
    edges = np.r_[columns, np.full_like(sources, size)], np.r_[rows, sources]
    graph = scipy.sparse.csr_array((np.ones(len(edges[0])), edges), shape=(size + 1,) * 2)
    reached = np.zeros(size + 1, bool)
    reached[scipy.sparse.csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:size]


def _on_entries(
    blocks: Sequence[Block], space: Space, support: np.ndarray | None
) -> list[Table] | None:
    """Return each block's terms as they act on the entries of a state, in the order of its rows."""
    d = space.dimension
    whole, by_level = decoded(blocks, space.size), decoded(blocks, d)
    levels = np.ones(d, bool)
    if support is not None and all(block.kind is not Kind.MATRIX for block in blocks):
        # Levels first, since the terms of a large system may be too many to list.
        every = [entries for operators in by_level for entries in operators]
        start: Any = support.reshape(d, d)
        rows, columns = (np.concatenate(x) for x in zip(*(e[1:3] for e in every), strict=True))
        levels = reachable(rows, columns, start.any(axis=0) | start.any(axis=1))

    unit, factors = identity(np.flatnonzero(levels)), []
    for block, (matrix, *_), operators in zip(blocks, whole, by_level, strict=True):
        if block.kind is Kind.MATRIX:
            factors.append([(matrix, identity(np.zeros(1, np.int64)))])
        else:
            a, b = (entries.where(levels[entries.column]) for entries in (operators * 2)[:2])
            factors.append([(a, unit), (unit, b)] if block.kind is Kind.SIDES else [(a, b)])
    if sum(count_pairs(a.group, b.group) for pairs in factors for a, b in pairs) > MOST_ENTRIES:
        return None

    tables = []
    for block, pairs in zip(blocks, factors, strict=True):
        is_matrix = block.kind is Kind.MATRIX
        table = _joined([_product(block.owner, a, b, 1 if is_matrix else d) for a, b in pairs])
        if is_matrix:
            order: Any = stacked(np.arange(space.size).reshape(space.shape))  # type: ignore[arg-type]
            table = table._replace(row=order[table.row], column=order[table.column])
        tables.append(table)
    return tables


def _product(owner: int, a: Entries, b: Entries, d: int) -> Table:
    """Return the terms of Σ A ⊗ B*, where B has `d` rows."""
    left, right = equal_pairs(a.group, b.group)
    a, b, ones = a.where(left), b.where(right), np.ones(len(left), real_dtype())
    return Table(
        np.full(len(left), owner),
        a.row * d + b.row,
        a.column * d + b.column,
        ones == 0,
        (a.phase - b.phase) % 4,
        ones,
        a.source,
        b.source,
    )


def _encoded(table: Table, real: bool, mirror: np.ndarray) -> Table:
    """Take terms to the coordinates ((1 − i) x + (1 + i) x[mirror]) / 2."""
    odd = table.phase % 2 == 1
    if np.array_equal(mirror, np.arange(len(mirror))):
        if not real:
            return table
        table, odd = table.where(~odd), odd[~odd]
    if real:
        return table._replace(
            column=np.where(odd, mirror[table.column], table.column),
            mirrored=odd,
            phase=0 * table.phase,
            factor=table.factor * sign_of(table.phase),
        )
    rows, columns = (table.row, mirror[table.row]), (table.column, mirror[table.column])
    return _joined(
        [
            table._replace(
                row=rows[i],
                column=columns[j],
                phase=table.phase + i - j + 4,
                factor=table.factor / 2,
            )
            for i, j in np.ndindex(2, 2)
        ]
    )


def _joined(tables: Sequence[Table]) -> Table:
    return Table(*map(np.concatenate, zip(*tables, strict=True)))
