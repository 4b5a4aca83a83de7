"""A generator as the list of its stored entries, and the inverses that elimination gives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike

from dqme._compile import full_precision
from dqme._failure import Status, first_failure, unless
from dqme._precision import epsilon
from dqme.linalg.basics import magnitude
from dqme.linalg.products.pattern import Pattern
from dqme.linalg.reductions import binary_scale, largest
from dqme.linalg.systems.banded import BandedLU
from dqme.linalg.systems.kernels import row_scales
from dqme.prepare import Equation
from dqme.stationary.rounding import slowest_rate
from dqme.stationary.shift_invert import ShiftInvert

Parts = frozenset[int]
"""Some of the sets of coordinates that no entry links to one another, by their labels."""


class Layout(NamedTuple):
    """The entries within some parts, and their whole diagonal.

    Attributes:
        kept: The coordinates of those parts.
        sources: For each entry, the stored one that it is, or else their number.
    """

    kept: np.ndarray
    pattern: Pattern
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray


@functools.lru_cache(maxsize=64)
def _labels(pattern: Pattern) -> np.ndarray:
    links = np.ones(pattern.count), (pattern.rows, pattern.columns)
    graph = scipy.sparse.csr_array(links, (pattern.size,) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def parts_of(pattern: Pattern, weights: ArrayLike = 1) -> Parts:
    """Return the parts in which a vector is not zero."""
    touched = np.broadcast_to(np.asarray(weights) != 0, pattern.size)
    return frozenset(np.unique(_labels(pattern)[touched]).tolist())


@functools.lru_cache(maxsize=64)
def layout(pattern: Pattern, parts: Parts) -> Layout:
    """Return the layout of these parts."""
    inside = np.isin(_labels(pattern), list(parts))
    index, size = np.cumsum(inside) - 1, int(inside.sum())
    stored = np.flatnonzero(inside[pattern.rows])
    rows, columns = index[pattern.rows[stored]], index[pattern.columns[stored]]
    within = Pattern(size, *(np.append(i, np.arange(size)) for i in (rows, columns)))
    sources = np.full(within.count, pattern.count, np.int32)
    sources[np.searchsorted(within.rows * size + within.columns, rows * size + columns)] = stored
    kept, rows, columns = (
        i.astype(np.int32) for i in (np.flatnonzero(inside), within.rows, within.columns)
    )
    return Layout(kept, within, rows, columns, sources)


class Listed(eqx.Module):
    """Some parts of a generator L, in a unit near their norm.

    Attributes:
        values: The entries, balanced as in `Balanced`. Derivatives come from `apply` alone.
        smallest: The size of a row that is known to be no rounding.
        status: Whether it is finite and conserves the trace.
    """

    equation: Equation
    parts: Parts = eqx.field(static=True)
    unit: Array
    values: Array
    smallest: Array
    status: Array

    def __init__(self, equation: Equation, parts: Parts):
        assert equation.entries is not None
        self.equation, self.parts = equation.ready(), parts
        _, pattern, rows, columns, sources = self.layout
        values = jnp.append(jax.lax.stop_gradient(equation.entries.entries[2]), 0)[sources]
        self.unit = binary_scale(values)
        values = values.astype(values.dtype if equation.is_real else complex) / self.unit

        trace = self.trace
        flows = np.flatnonzero(trace[rows])  # the entries that change a population
        net = jax.ops.segment_sum(values[flows], columns[flows], pattern.size)
        losses = np.flatnonzero((rows == columns) * trace[rows])
        conserves = jnp.bool_(True)
        if equation.is_conservative:
            gains = flows[rows[flows] != columns[flows]]
            gained = jax.ops.segment_sum(values[gains], columns[gains], pattern.size)
            values = values.at[losses].set(-gained[columns[losses]])
        else:
            sizes = jax.ops.segment_max(magnitude(values), columns, pattern.size)
            conserves = jnp.all(magnitude(net) <= 8 * equation.space.dimension * epsilon() * sizes)

        between = flows[trace[columns[flows]] != 0]
        rates = jax.ops.segment_max(magnitude(values[between]), rows[between], pattern.size)
        size, rates = largest(values), jnp.append(rates, magnitude(values[losses]))
        self.values, self.smallest = values, slowest_rate(jnp.where(conserves, rates, 0), size)
        self.status = first_failure(
            unless(jnp.isfinite(size), Status.NOT_FINITE), unless(conserves, Status.NO_STEADY_STATE)
        )

    @property
    def layout(self) -> Layout:
        """Where its coordinates and entries lie."""
        assert self.equation.entries is not None
        return layout(self.equation.entries.pattern, self.parts)

    @property
    def trace(self) -> np.ndarray:
        """The weights of the trace."""
        return self.restrict(self.equation.space.trace)

    def restrict(self, x: Any) -> Any:
        """Return its own coordinates, along the last axis."""
        return x if len(self.layout.kept) == self.equation.size else x[..., self.layout.kept]

    def embed(self, x: Array) -> Array:
        """Undo `restrict` for a vector, with zeros."""
        size = self.equation.size
        if len(x) == size:
            return x
        return jnp.zeros(size, x.dtype).at[self.layout.kept].set(x, unique_indices=True)

    def apply(self, x: Array) -> Array:
        """Return L x."""
        return self.restrict(self.equation.apply_coordinates(0.0, self.embed(x))) / self.unit

    def scaled(self, z: ArrayLike = 0.0) -> tuple[Array, Array]:
        """Return the entries of L − z with rows of unit size, and the factors of the rows."""
        _, pattern, rows, columns, _ = self.layout
        diagonal = rows == columns
        values = self.values - jax.lax.stop_gradient(z) * diagonal
        sizes = jax.ops.segment_max(magnitude(values), rows, pattern.size, indices_are_sorted=True)
        scales = row_scales(sizes, self.smallest)
        # A shift of the size of rounding, so that no pivot is exactly zero.
        values = scales[rows] * values - 4 * epsilon() * diagonal
        return values.astype(jnp.result_type(self.values, z)), scales

    def factorise(self, z: ArrayLike = 0.0) -> "Factors":
        """Decompose L − z, which may be singular."""
        values, scales = self.scaled(z)
        return Factors(BandedLU(self.layout.pattern, values), scales)


class Factors(NamedTuple):
    """The decomposition of a matrix whose rows were multiplied by `scales`."""

    lu: BandedLU
    scales: Array

    def solve(self, rhs: Array) -> Array:
        """Solve for one vector."""
        return self.lu.solve((self.scales * rhs)[:, None])[:, 0]


def with_derivatives(apply: Callable, inverse: Callable, rhs: Array) -> Array:
    """Return `inverse(rhs)`, with the derivatives of the solution of `apply(x) = rhs`."""
    inverse = full_precision(inverse)
    return jax.lax.custom_linear_solve(
        full_precision(apply),
        rhs,
        solve=lambda _, b: inverse(b),
        transpose_solve=lambda _, b: jax.vjp(inverse, b)[1](b)[0],
    )


class DeflatedBand(ShiftInvert):
    """A listed generator, with its stationary mode damped at the rate 1."""

    listed: Listed

    def undamped(self, x: Array) -> Array:
        return self.listed.apply(x)

    def inverse(self, z: Array, factors: Factors | None = None) -> Callable[[Array], Array]:
        steady, z = jax.lax.stop_gradient((self.steady, z))
        factors = factors or self.listed.factorise(z)

        def solve(rhs: Array) -> Array:
            # L − z may be singular along the steady state, which is kept out on both sides.
            total = self.trace @ rhs
            x = -factors.solve(rhs - total * steady)
            return x + (total / (z + 1) - self.trace @ x) * steady

        return solve

    def solve(self, rhs: Array, z: Array, factors: Factors | None = None) -> Array:
        """Return (z − A)⁻¹ rhs, with derivatives. `factors` are those of L − z, if known."""
        inverse = self.inverse(z, factors)
        solve = (lambda b: jax.vjp(inverse, b)[1](b)[0]) if self.transpose else inverse
        return with_derivatives(lambda x: z * x - self(x), solve, rhs)

    def solve_each(self, rhs: Array, z: Array) -> Array:
        # Reverse mode factorises again, rather than keep the factors at every frequency.
        return jax.lax.map(jax.checkpoint(lambda point: self.solve(*point)), (rhs, z))
