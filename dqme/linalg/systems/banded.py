"""The LU decomposition of a sparse matrix with partial pivoting, block by block along its band.

A window slides down the band. Each step eliminates a block of columns, by one small LU
decomposition and one matrix product, and takes in a block of rows. The new rows and columns take
the places of those that leave, so nothing in the window moves.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme.linalg.products.pattern import Pattern
from dqme.linalg.systems.kernels import lu_factors, substitute
from dqme.linalg.systems.ordering import narrowest_band

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Window(NamedTuple):
    """The size of a block, the shape of the window, and the number of steps."""

    block: int
    height: int
    width: int
    steps: int

    @classmethod
    def of(cls, pattern: Pattern) -> "Window":
        """Return the window for a pattern. Exchanging rows widens the upper band by the lower."""
        _, lower, upper = narrowest_band(pattern)
        block = 16 if lower < 16 else 24 if lower < 240 else 48
        width = block + block * -(-(lower + upper) // block)
        return cls(block, block + lower, width, -(-pattern.size // block))

    @property
    def storage(self) -> int:
        """The number of entries in the factors."""
        return self.steps * self.block * (self.block + self.height + self.width)

    @property
    def time(self) -> float:
        """Roughly the nanoseconds that the decomposition and a few solves take."""
        step = self.height * self.width * (self.block / 15 + 1) + 2000 * self.block
        return self.steps * step + 10 * self.storage

    @property
    def starts(self) -> np.ndarray:
        """The first column of the window that each step eliminates."""
        return np.arange(self.steps, dtype=np.int32) * self.block % self.width


class BandedLU(eqx.Module):
    """The factors of a matrix, without derivatives.

    Attributes:
        chosen: For each step, the places of its pivot rows in the window.
        multipliers: How much of each it takes from every row of the window.
        rows: The pivot rows.
        pivots: The packed LU factors of their block of columns.
    """

    pattern: Pattern = eqx.field(static=True)
    chosen: Array
    multipliers: Array
    rows: Array
    pivots: Array

    def __init__(self, pattern: Pattern, values: Array):
        p, height, width, steps = shape = Window.of(pattern)
        positions = narrowest_band(pattern).positions
        # The identity continues the matrix to the end of the last block.
        beyond = np.arange(pattern.size, steps * p)
        rows, columns = (np.append(positions[i], beyond) for i in (pattern.rows, pattern.columns))
        values = jnp.append(jax.lax.stop_gradient(values), jnp.asarray([1] * len(beyond) + [0]))
        turns, places = np.divmod(rows - height, p)
        arrivals = _grouped(turns, steps)

        def eliminate(window: Array, step: tuple) -> tuple[Array, tuple]:
            start, stays, places, columns, entries = step
            lu, order = lu_factors(jax.lax.dynamic_slice_in_dim(window, start, p, axis=1))
            others = jax.lax.linalg.triangular_solve(lu[:p], lu[p:], lower=True, unit_diagonal=True)
            multipliers = jnp.concatenate([jnp.eye(p, dtype=lu.dtype), others])
            multipliers = multipliers.at[order].set(multipliers, unique_indices=True, **_UNCHECKED)
            chosen = order[:p]
            rows = _take(window, chosen)
            window = (window - multipliers @ rows) * stays
            window = window.at[_take(chosen, places), columns].add(entries, **_UNCHECKED)
            return window, (chosen, multipliers, rows, lu[:p])

        stays = (jnp.arange(width) // p != shape.starts[:, None] // p).astype(values.real.dtype)
        first = np.flatnonzero(turns < 0)
        window = jnp.zeros((height, width), values.dtype)
        window = window.at[rows[first], columns[first] % width].add(values[first])
        tables = (np.append(i, 0).astype(np.int32)[arrivals] for i in (places, columns % width))
        _, factors = jax.lax.scan(
            eliminate, window, (shape.starts, stays, *tables, _take(values, arrivals))
        )
        self.pattern, (self.chosen, self.multipliers, self.rows, self.pivots) = pattern, factors

    def solve(self, rhs: Array) -> Array:
        """Solve for a block of columns."""
        p, height, width, steps = shape = Window.of(self.pattern)
        positions, (n, count) = narrowest_band(self.pattern).positions, rhs.shape

        def forward(window: Array, step: tuple) -> tuple[Array, Array]:
            chosen, multipliers, new = step
            y = _take(window, chosen)
            window -= multipliers @ y
            return window.at[chosen].add(new, **_UNCHECKED), y

        def backward(window: Array, step: tuple) -> tuple[Array, Array]:
            start, rows, pivots, y = step
            window = jax.lax.dynamic_update_slice_in_dim(window, jnp.zeros_like(y), start, axis=0)
            x = substitute(pivots, y - rows @ window)
            return jax.lax.dynamic_update_slice_in_dim(window, x, start, axis=0), x

        rhs = jnp.pad(_take(rhs, np.argsort(positions)), [(0, height + steps * p - n), (0, 0)])
        arrivals = rhs[height:].reshape(steps, p, count)
        _, y = jax.lax.scan(forward, rhs[:height], (self.chosen, self.multipliers, arrivals))
        window = jnp.zeros((width, count), rhs.dtype)
        _, x = jax.lax.scan(
            backward, window, (shape.starts, self.rows, self.pivots, y), reverse=True
        )
        return _take(x.reshape(-1, count), positions)


def _grouped(groups: np.ndarray, count: int) -> np.ndarray:
    """Return a row of indices for each of the groups 0 to count − 1, padded with the next index."""
    order = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
    sizes = np.bincount(groups[order], minlength=count)
    table = np.full((count, max(sizes.max(), 1)), len(groups), np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = order
    return table


def _take(array: Array, index: Array | np.ndarray) -> Array:
    return jnp.asarray(array).at[index].get(**_UNCHECKED)
