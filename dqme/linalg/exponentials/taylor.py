"""exp(A) x by its Taylor series, to a degree that follows a traced bound on the norm."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dqme._compile import full_precision
from dqme._precision import epsilon
from dqme.linalg.loops import batch_max

_TERMS = 32
# From this many entries on, the terms are taken one by one, since together they leave the cache.
_LARGE_STATE = 2**12


def _reach() -> np.ndarray:
    """Return, for each degree, the norm up to which the remainder is rounding."""
    orders = np.arange(1, _TERMS + 1)
    factorials = np.array([float(math.factorial(order)) for order in orders])
    # Terms grow to e^norm before they cancel, which would cost digits past this cap.
    return np.minimum((64 * epsilon() * factorials) ** (1 / orders), -math.log(epsilon()) / 7)


def largest_norm() -> float:
    """Return the largest norm that one series covers: 4.7 in double precision."""
    return float(_reach()[-1])


def keep_terms(primitive: Any, *_: Any, **__: Any) -> bool:
    """Be the policy for `jax.checkpoint` that stores the terms of `series` and nothing else."""
    return primitive is jax.extend.core.primitives.linear_solve_p


def series(apply: Callable[[Array], Array], norm: Array, x: Array) -> Array:
    """Return exp(A) x, where `apply` multiplies by A and `norm` bounds it.

    The degree follows the bound and not the size of the terms: those vanish for a stationary x,
    while their derivatives do not.
    """
    # Three degrees at least, so that second derivatives are exact where A is zero.
    degree = batch_max(jnp.clip(jnp.sum(norm > _reach()), 3, _TERMS - 1))
    orders = jnp.arange(1, _TERMS)
    weights = jnp.where(orders <= degree, 1 / orders, 0).reshape(-1, *(1,) * x.ndim)
    apply = full_precision(apply)

    # The recurrence term[k] = A term[k − 1] / k is a bidiagonal linear system. Stated as one, it
    # has every derivative although its loops have a traced length, and the derivative with
    # respect to A is one product with all the terms at once.
    def system(terms: Array) -> Array:
        if x.size < _LARGE_STATE:
            return terms.at[1:].add(-weights * jax.vmap(apply)(terms[:-1]))
        return terms.at[1:].add(-weights * jax.lax.map(apply, terms[:-1]))

    def upwards(_: Callable, rhs: Array) -> Array:
        return _recur(rhs, degree, lambda i, term: (i + 1, apply(term) / (i + 1)), 0)

    def downwards(_: Callable, rhs: Array) -> Array:
        transpose = jax.linear_transpose(apply, x)
        return _recur(
            rhs, degree, lambda i, y: (degree - i - 1, transpose(y)[0] / (degree - i)), degree
        )

    first = jnp.zeros((_TERMS, *x.shape), x.dtype).at[0].set(x)
    return jax.lax.custom_linear_solve(system, first, upwards, downwards).sum(axis=0)


def _recur(rhs: Array, count: Array, rule: Callable, start: ArrayLike) -> Array:
    """Fill `count` rows, where `rule(i, previous row)` names a row and what is added to it."""

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        terms, previous = carry
        k, addition = rule(i, previous)
        term = (
            jax.lax.dynamic_index_in_dim(rhs, k, keepdims=False, allow_negative_indices=False)
            + addition
        )
        return jax.lax.dynamic_update_index_in_dim(
            terms, term, k, 0, allow_negative_indices=False
        ), term

    return jax.lax.fori_loop(jnp.int32(0), count, step, (rhs, rhs[start]))[0]
