"""Cubic splines, differentiable in their knots and values.

SciPy's are not JAX functions, and Diffrax's are local Hermite cubics of lower order.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def cubic_slopes(x: Array, y: Array) -> Array:
    """Return the slopes at the knots of the spline with not-a-knot ends."""
    if jnp.iscomplexobj(y):
        return cubic_slopes(x, y.real) + 1j * cubic_slopes(x, y.imag)
    h = jnp.diff(x)
    chord = jnp.diff(y) / h
    if len(x) == 2:
        return jnp.repeat(chord, 2)
    if len(x) == 3:  # a parabola
        bend = (chord[1] - chord[0]) / (h[0] + h[1])
        return chord[0] + bend * jnp.stack([-h[0], h[0], h[0] + 2 * h[1]])

    def end(near: int, far: int) -> Array:
        width = h[near] + h[far]
        return ((h[near] + 2 * width) * h[far] * chord[near] + h[near] ** 2 * chord[far]) / width

    below = jnp.r_[0, h[1:], h[-1] + h[-2]]
    middle = jnp.r_[h[1], 2 * (h[:-1] + h[1:]), h[-2]]
    above = jnp.r_[h[0] + h[1], h[:-1], 0]
    rhs = jnp.r_[end(0, 1), 3 * (h[1:] * chord[:-1] + h[:-1] * chord[1:]), end(-1, -2)]
    return jax.lax.linalg.tridiagonal_solve(below, middle, above, rhs[:, None])[:, 0]


def hermite(x: Array, y: Array, slopes: Array, at: Array) -> Array:
    """Evaluate the cubic with the given values and slopes at the two ends `x`."""
    width = x[1] - x[0]
    s, rise = (at - x[0]) / width, y[1] - y[0]
    bulge = (1 - s) * (width * slopes[0] - rise) - s * (width * slopes[1] - rise)
    return y[0] + s * rise + s * (1 - s) * bulge
