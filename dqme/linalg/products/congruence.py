"""Products with a Hermitian matrix ρ, held as the real matrix X = Re ρ + Im ρ.

Real products are twice as fast as XLA's complex ones, and fewer are needed. Each function is
linear in X, and takes a complex X as two real ones.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def _by_parts(function: Callable[..., Array]) -> Callable[..., Array]:
    @functools.wraps(function)
    def linear(x: Array, *factors: Array) -> Array:
        if not jnp.iscomplexobj(x):
            return function(x, *factors)
        return jax.lax.complex(function(x.real, *factors), function(x.imag, *factors))

    return linear


@_by_parts
def both_sides(x: Array, k: Array) -> Array:
    """Return K ρ + ρ K†."""
    parts = jnp.hstack([k.real, k.imag])
    return parts @ jnp.vstack([x, x.T]) + jnp.hstack([x, -x.T]) @ parts.T


@_by_parts
def sandwiched(x: Array, a: Array, b: Array) -> Array:
    """Return Σ A ρ B† over two stacks, if that is Hermitian. It is Σ Re[A (X − i Xᵀ) B†]."""
    d, a, b = len(x), a.swapaxes(0, 1), b.swapaxes(0, 1)
    left = jnp.concatenate([a.real, a.imag, a.imag, -a.real], axis=2).reshape(-1, 2 * d)
    right = jnp.concatenate([b.real, b.imag], axis=2).reshape(d, -1)
    return (left @ jnp.vstack([x, x.T])).reshape(d, -1) @ right.T
