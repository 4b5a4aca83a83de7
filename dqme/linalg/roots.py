"""Roots of many functions of one variable at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import half_digits
from dqme.linalg.loops import batch_any

_MOST_ITERATIONS = 64


def falling_roots(function: Callable[[Array], Array], guess: Array, wanted: Array) -> Array:
    """Return where each entry falls through zero between 0 and 1, and 1 where not `wanted`.

    It is Newton's method within a bracket, and ends one step after half the digits are right.
    """

    def improve(carry: tuple) -> tuple:
        s, low, high, searching, count = carry
        value, slope = jax.jvp(function, (s,), (jnp.ones_like(s),))
        low, high = jnp.where(value > 0, s, low), jnp.where(value > 0, high, s)
        newton, close = s - value / slope, jnp.abs(value) <= half_digits()
        fallback = jnp.where(close, s, (low + high) / 2)
        better = jnp.where((low <= newton) & (newton <= high), newton, fallback)
        return jnp.where(searching, better, s), low, high, searching & ~close, count + 1

    one = jnp.ones_like(guess)
    return jax.lax.while_loop(
        lambda carry: batch_any(carry[3].any()) & (carry[4] < _MOST_ITERATIONS),
        improve,
        (jnp.where(wanted, guess, one), 0 * one, one, wanted, jnp.int32(0)),
    )[0]
