"""Sums of shifted copies of a matrix and of its transpose, each weighted by an outer product.

A product with stored diagonals from both sides has this form. The terms run in a loop: written
out, XLA fuses them into one pass that it then fails to vectorise, which is five times slower.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Rows are taken in blocks of about this many entries, which stay in the cache for all the terms.
_BLOCK_ENTRIES = 2**16


class Shift(NamedTuple):
    """The copy whose entry [i, j] is (xᵀ if `flipped` else x)[i + down, j + across]."""

    flipped: bool
    down: int
    across: int


class Stencil(eqx.Module):
    """x ↦ Σ_k outer(left[k], right[k]) · shifts[k](x). A weight is zero where x has no entry."""

    left: Array
    right: Array
    shifts: tuple[Shift, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        # JAX would transpose the loop into one that rewrites all the padding at every step. As
        # the solution of a triangular system, the map can be given its own transpose.
        return jax.lax.custom_linear_solve(
            lambda pair: jnp.stack([pair[0], pair[1] - self._sum(pair[0])]),
            jnp.stack([x, jnp.zeros_like(x)]),
            lambda _, pair: jnp.stack([pair[0], pair[1] + self._sum(pair[0])]),
            lambda _, pair: jnp.stack([pair[0] + self._transposed()._sum(pair[1]), pair[1]]),
        )[1]

    def _transposed(self) -> "Stencil":
        flipped, down, across = np.array(self.shifts).T
        roll = jax.vmap(jnp.roll)
        left, right, swap = roll(self.left, down), roll(self.right, across), flipped[:, None] != 0
        shifts = (Shift(f, -a, -d) if f else Shift(f, -d, -a) for f, d, a in self.shifts)
        return Stencil(jnp.where(swap, right, left), jnp.where(swap, left, right), tuple(shifts))

    def _sum(self, x: Array) -> Array:
        d, (flipped, down, across) = len(x), np.array(self.shifts).T
        height = max(h for h in range(1, d + 1) if d % h == 0 and h * d <= max(_BLOCK_ENTRIES, d))
        height = height if 8 * height * d >= _BLOCK_ENTRIES else d
        # A shift runs on into the next row, or the other copy, where its weights are zero.
        reach = int(np.abs(down * d + across).max())
        padding = jnp.zeros(reach, x.dtype)
        source = jnp.concatenate([padding, x.reshape(-1), x.T.reshape(-1), padding])
        starts = (reach + flipped * d * d + down * d + across).astype(np.int32)

        def block(rows: tuple[Array, Array]) -> Array:
            first, left = rows

            @jax.checkpoint
            def term(start: Array, left: Array, right: Array) -> Array:
                copy = jax.lax.dynamic_slice_in_dim(
                    source, start + first * d, height * d, allow_negative_indices=False
                )
                return left[:, None] * right * copy.reshape(height, d)

            total, terms = jnp.zeros((height, d), x.dtype), (starts, left, self.right)
            return jax.lax.scan(lambda total, k: (total + term(*k), None), total, terms)[0]

        firsts = jnp.arange(0, d, height, dtype=jnp.int32)
        lefts = self.left.reshape(len(starts), -1, height).swapaxes(0, 1)
        return jax.lax.map(block, (firsts, lefts)).reshape(d, d)
