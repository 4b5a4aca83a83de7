"""Products with a Hermitian matrix ρ, held as the real matrix X = Re ρ + Im ρ.

Real products are twice as fast as XLA's complex ones, and fewer are needed.
"""

import jax.numpy as jnp
from jaxtyping import Array


def both_sides(x: Array, k: Array) -> Array:
    """Return K ρ + ρ K†."""
    parts = jnp.hstack([k.real, k.imag])
    return parts @ jnp.vstack([x, x.T]) + jnp.hstack([x, -x.T]) @ parts.T


def sandwiched(x: Array, a: Array, b: Array) -> Array:
    """Return Σ A ρ B† over two stacks, if that is Hermitian. It is Σ Re[A (X − i Xᵀ) B†]."""
    d, a, b = len(x), a.swapaxes(0, 1), b.swapaxes(0, 1)
    left = jnp.concatenate([a.real, a.imag, a.imag, -a.real], axis=2).reshape(-1, 2 * d)
    right = jnp.concatenate([b.real, b.imag], axis=2).reshape(d, -1)
    return (left @ jnp.vstack([x, x.T])).reshape(d, -1) @ right.T
