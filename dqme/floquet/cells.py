"""A period cut into cells of Gauss points, on which every signal is smooth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._precision import epsilon
from dqme.linalg.basics import magnitude
from dqme.signals.pieces import edges_by_clock, prepared

ORDER = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, ORDER - 1))


class Cells(NamedTuple):
    """The `bounds` of the cells, as fractions of the period."""

    bounds: Array

    @property
    def phases(self) -> Array:
        """The Gauss points, shape (cells, ORDER), as fractions of the period."""
        return self.bounds[:-1, None] + jnp.diff(self.bounds)[:, None] * (_NODES + 1) / 2

    @property
    def weights(self) -> Array:
        """Their weights, which sum to 1."""
        return jnp.diff(self.bounds)[:, None] * _WEIGHTS / 2

    def fourier(self, values: Array, orders: Any) -> Array:
        """Return the averages of `values`, shape (cells, ORDER, ...), times exp(−i n ω t)."""
        waves = jnp.exp(-2j * jnp.pi * orders[:, None, None] * self.phases)
        return jnp.tensordot(waves * self.weights, values, 2)

    def resolves(self, values: Array) -> Array:
        """Return whether polynomials on the cells represent `values`."""
        tails = magnitude(polynomials(values)[:, -2:]).reshape(len(values), -1).max(axis=1)
        return tails @ jnp.diff(self.bounds) <= epsilon() ** 0.45 * magnitude(values).max()

    def interpolate(self, coefficients: Array, phase: Array) -> Array:
        """Evaluate the result of `polynomials` at one fraction of the period."""
        # The cell on the left of a bound, except at zero, since only that one has a width.
        still = jnp.clip(jax.lax.stop_gradient(phase), epsilon(), 1)
        cell = jnp.searchsorted(self.bounds, still, side="left") - 1
        low, high = jax.lax.dynamic_slice_in_dim(self.bounds, cell, 2)
        x = 2 * (phase - low) / (high - low) - 1
        terms = jax.lax.scan(
            lambda t, _: ((t[1], 2 * x * t[1] - t[0]), t[0]), (jnp.ones_like(x), x), length=ORDER
        )[1]
        return jnp.tensordot(terms, coefficients[cell], 1)


def polynomials(values: Array) -> Array:
    """Return the Chebyshev coefficients on each cell."""
    return jnp.einsum("ij,cj...->ci...", _TO_CHEBYSHEV, values)


def cut_period(tree: Any, period: Array, count: int) -> Cells:
    """Return `count` equal cells, cut again at the edges of the signals in `tree`."""
    edges = jnp.concatenate([jnp.zeros(0), *edges_by_clock(prepared(tree))]) / period
    edges = jnp.where((edges > 0) & (edges < 1), edges, 1)
    # The inner bounds step aside from an edge, which then has cells of some width on both sides.
    even = np.linspace(0, 1, count + 1)
    taken = (jnp.abs(even[:, None] - jax.lax.stop_gradient(edges)) < 1e-3 / count).any(axis=1)
    even = even + jnp.where(taken & (even > 0) & (even < 1), 0.1 / count, 0)
    return Cells(jnp.sort(jnp.concatenate([even, edges])))
