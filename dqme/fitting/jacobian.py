"""The Jacobian of a model, also where automatic differentiation meets 0 · ∞."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dqme._failure import is_traced
from dqme._precision import half_digits
from dqme.fitting.linear import column_norms, or_one
from dqme.linalg.basics import scaled_norm
from dqme.linalg.bounds import Bounds


def differentiate(function: Callable[[Array], PyTree], point: Array) -> tuple[PyTree, PyTree]:
    """Return the values and their Jacobian from one forward-mode pass."""
    jacobian, values = jax.jacfwd(lambda p: (function(p),) * 2, has_aux=True)(point)
    return values, jacobian


def with_jacobian(
    function: Callable[[Array], PyTree], point: Array, bounds: Bounds
) -> tuple[PyTree, PyTree]:
    """Return `differentiate`, with a finite difference for each NaN slope of a finite value.

    (t / T)ⁿ at t = 0 is smooth in T and n, but the chain rule passes through an infinite slope.
    """
    values, jacobian = differentiate(function, point)
    missing = jax.tree.map(lambda v, j: jnp.isnan(j) & jnp.isfinite(v)[..., None], values, jacobian)
    needed = functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(missing)))
    if not is_traced(needed) and not needed:
        return values, jacobian
    start, at_start, slopes = jax.lax.stop_gradient((point, values, jacobian))
    ends = jax.lax.stop_gradient(_displaced(start, at_start, slopes, bounds))

    def add_column(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        i, differences = carry
        at_end = jax.lax.stop_gradient(function(start.at[i].set(ends[i])))
        return i + 1, jax.tree.map(
            lambda d, new, old: d.at[..., i].set((new - old) / (ends[i] - start[i])),
            differences,
            at_end,
            at_start,
        )

    # A loop of no turns, unlike a branch, is skipped under `vmap` too.
    _, differences = jax.lax.while_loop(
        lambda carry: needed & (carry[0] < len(start)), add_column, (jnp.int32(0), slopes)
    )
    return values, jax.tree.map(jnp.where, missing, differences, jacobian)


def _displaced(point: Array, values: PyTree, jacobian: PyTree, bounds: Bounds) -> Array:
    """Return each parameter moved, within its bounds, enough to show in half of the digits."""

    def finite_rows(tree: PyTree, width: int) -> Array:
        rows = jnp.concatenate([abs(leaf).reshape(-1, width) for leaf in jax.tree.leaves(tree)])
        return jnp.where(jnp.isfinite(rows), rows, 0)

    norms = column_norms(finite_rows(jacobian, len(point)))
    size = scaled_norm(norms * point) + scaled_norm(finite_rows(values, 1))
    step = half_digits() * or_one(jnp.where(norms > 0, size / or_one(norms), abs(point)))
    upwards = bounds.upper - point >= jnp.minimum(step, point - bounds.lower)
    return bounds.clip(point + jnp.where(upwards, step, -step))
