"""A resolvent at z = 0, where stationary modes that the source leaves alone make it 0/0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import half_digits
from dqme.linalg.basics import magnitude


def across_zero(
    solve: Callable[[Array], tuple[Array, Array]], z: Array, extent: Array
) -> tuple[Array, Array]:
    """Return `solve(z)`, but at zero the mean of two points just beside it.

    `z` has shape (m, f), the values (m, r, f), and `extent` bounds the eigenvalues. The mean
    cancels the pole that rounding leaves, and the slope of the rest.
    """
    offset = half_digits() * jax.lax.stop_gradient(jnp.where(extent > 0, extent, 1))
    near = magnitude(z) < offset / 2
    shift, closest = 1j * offset * near, jnp.argmin(magnitude(z), axis=1, keepdims=True)
    values, status = solve(jnp.hstack([z + shift, jnp.take_along_axis(z - shift, closest, 1)]))
    above, below = values[..., :-1], values[..., -1:]
    return jnp.where(near[:, None], (above + below) / 2, above), status
