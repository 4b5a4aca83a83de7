"""Bound constraints on a real vector."""

import jax.numpy as jnp
from jaxtyping import Array

from dqme._struct import Struct
from dqme.linalg.backend import backend


class Bounds(Struct):
    """The lowest and highest value of each entry, infinite where there is none."""

    lower: Array
    upper: Array

    def contains(self, x: Array) -> Array:
        """Return whether every entry is within its bounds."""
        return ((self.lower <= x) & (x <= self.upper)).all()

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        # Not jnp.clip, whose derivative on a bound is one half.
        xp = backend(x, self.lower, self.upper)
        return xp.where(x < self.lower, self.lower, xp.where(x > self.upper, self.upper, x))

    def active(self, x: Array, gradient: Array) -> Array:
        """Return which entries are on a bound that keeps them from going downhill."""
        return ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """Return the gradient without the entries whose bound is active."""
        return jnp.where(self.active(x, gradient), 0, gradient)
