"""Bound constraints on a real vector."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array


class Bounds(eqx.Module):
    """The lowest and highest value of each entry, infinite where there is none."""

    lower: Array
    upper: Array

    def contains(self, x: Array) -> Array:
        """Return whether every entry is within its bounds."""
        return jnp.all((self.lower <= x) & (x <= self.upper))

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        # Not jnp.clip, whose derivative on a bound is one half.
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def active(self, x: Array, gradient: Array) -> Array:
        """Return which entries are on a bound that keeps them from going downhill."""
        return ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """Return the gradient without the entries whose bound is active."""
        return jnp.where(self.active(x, gradient), 0, gradient)
