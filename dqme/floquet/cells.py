"""A period cut into cells of Gauss points, on which every signal is smooth."""

from typing import Any

import equinox as eqx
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


class Cells(eqx.Module):
    """The `bounds` of the cells, as fractions of the period, and whether they are even."""

    bounds: Array
    is_even: bool = eqx.field(static=True)

    @property
    def phases(self) -> Array:
        """The Gauss points, shape (cells, ORDER), as fractions of the period."""
        return self.bounds[:-1, None] + jnp.diff(self.bounds)[:, None] * (_NODES + 1) / 2

    @property
    def weights(self) -> Array:
        """Their weights, which sum to 1."""
        return jnp.diff(self.bounds)[:, None] * _WEIGHTS / 2

    def fourier(self, values: Array, highest: int) -> Array:
        """Return the harmonics up to ±`highest` of `values`, shape (cells, ORDER, ...)."""
        orders, cells = np.arange(-highest, highest + 1), slice(1 if self.is_even else None)
        waves = jnp.exp(-2j * jnp.pi * orders[:, None, None] * self.phases[cells])
        waves *= self.weights[cells]
        if not self.is_even:
            return jnp.tensordot(waves, values, 2)
        # Each Gauss point recurs on an even grid.
        transforms = jnp.fft.fft(values, axis=0)[orders % len(values)]
        return jnp.einsum("nq,nq...->n...", waves[:, 0], transforms)

    def interpolation_error(self, values: Array) -> Array:
        """Return by how much polynomials on the cells miss `values`, relative to the largest."""
        tails = magnitude(jnp.tensordot(_TO_CHEBYSHEV[-2:], values, (1, 1)))
        tails = tails.reshape(2, len(values), -1).max(axis=(0, 2))
        size = magnitude(values).max()
        return tails @ jnp.diff(self.bounds) / jnp.where(size > 0, size, 1)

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


def fit_tolerance() -> float:
    """Return the `interpolation_error` past which values are refused: 9e-8 in double."""
    return epsilon() ** 0.45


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
    return Cells(jnp.sort(jnp.concatenate([even, edges])), is_even=not len(edges))
