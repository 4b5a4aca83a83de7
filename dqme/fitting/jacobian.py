"""The Jacobian of a model, also where automatic differentiation meets 0 · ∞."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dqme._precision import half_digits
from dqme.fitting.linear import column_norms, or_one
from dqme.linalg.basics import scaled_norm
from dqme.linalg.bounds import Bounds

_Carry = tuple[Array, PyTree, PyTree]  # the column to fill, the values, the Jacobian


def differentiate(function: Callable[[Array], PyTree], point: Array) -> tuple[PyTree, PyTree]:
    """Return the values and their Jacobian from one forward-mode pass."""
    jacobian, values = jax.jacfwd(lambda p: (function(p),) * 2, has_aux=True)(point)
    return values, jacobian


def with_jacobian(
    function: Callable[[Array], PyTree], point: Array, bounds: Bounds
) -> tuple[PyTree, PyTree]:
    """Return `differentiate`, with a finite difference for each NaN slope of a finite value.

    (t / T)ⁿ at t = 0 is smooth in T and n, but the chain rule passes through an infinite slope.
    The result has no derivative in reverse mode.
    """

    def missing(values: PyTree, jacobian: PyTree) -> PyTree:
        return jax.tree.map(
            lambda v, j: jnp.isnan(j) & jnp.isfinite(v)[..., None], values, jacobian
        )

    def unfinished(carry: _Carry) -> Array:
        column, *found = carry
        wanted = functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(missing(*found))))
        return (column < 0) | (wanted & (column < len(point)))

    # The first turn is at the point itself, so that `function` is compiled only once. Nearly
    # always it is also the last.
    def evaluate(carry: _Carry) -> _Carry:
        column, values, jacobian = carry
        chosen = jnp.arange(len(point)) == column
        trial = jnp.where(chosen, _displaced(point, values, jacobian, bounds), point)
        found = differentiate(function, trial)

        def fill(slopes: Array, gaps: Array, new: Array, old: Array) -> Array:
            return jnp.where(gaps & chosen, (new - old)[..., None] / (trial - point), slopes)

        filled = jax.tree.map(fill, jacobian, missing(values, jacobian), found[0], values)
        at_point = functools.partial(jnp.where, column < 0)
        values, jacobian = jax.tree.map(at_point, found, (values, filled))
        return column + 1, values, jacobian

    values = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, point))
    jacobian = jax.tree.map(lambda v: jnp.zeros((*v.shape, len(point)), v.dtype), values)
    return jax.lax.while_loop(unfinished, evaluate, (jnp.int32(-1), values, jacobian))[1:]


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
