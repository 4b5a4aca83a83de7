"""The least-squares optimum, and its derivatives by the implicit function theorem.

Optimistix's `ImplicitAdjoint` would ignore the bounds, and raises through a host callback.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._rules import filter_custom_jvp
from dqme.fitting.jacobian import differentiate
from dqme.fitting.linear import whiten
from dqme.fitting.problem import Residuals
from dqme.fitting.solver import LevenbergMarquardt, State
from dqme.linalg.bounds import Bounds


class Optimum(eqx.Module):
    """The best point found, with the residuals and their Jacobian there, and every search."""

    point: Array
    residuals: Array
    jacobian: Array
    converged: Array
    steps: Array
    states: State


@filter_custom_jvp
def find_optimum(residuals: Residuals, states: State, solver: LevenbergMarquardt) -> Optimum:
    """Return the best of several searches. `residuals` must hold its arrays as pytree leaves."""
    states = solver.run(residuals, states)
    # Of two that reached one minimum, the one that knows it is preferred.
    ranks = states.sum_of_squares() * jnp.where(states.converged, 1, 1 + 1e-6)
    usable = jnp.isfinite(ranks) & jnp.isfinite(states.jacobian).all(axis=(1, 2))
    index = jnp.argmin(jnp.where(usable, ranks, jnp.inf)) if len(ranks) > 1 else 0
    best = jax.tree.map(lambda x: x[index], states)
    return Optimum(best.point, best.residuals, best.jacobian, best.converged, best.steps, states)


@find_optimum.def_jvp
@jax.default_matmul_precision("highest")
def _optimum_jvp(primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """Move the point so that the gradient Jᵀr stays zero, and active parameters on their bounds."""
    function, _, solver = primals
    d_function, _, d_solver = tangents
    optimum = find_optimum(*primals)
    point, residuals, jacobian = optimum.point, optimum.residuals, optimum.jacobian

    # The full Hessian: leaving out the model's curvature is right only for a perfect fit.
    curvature = jax.jacfwd(lambda p: differentiate(function, p)[1])(point)
    _, (d_residuals, d_jacobian) = eqx.filter_jvp(
        lambda f: differentiate(f, point), (function,), (d_function,)
    )
    d_residuals, d_jacobian = _or_zero(d_residuals, residuals), _or_zero(d_jacobian, jacobian)

    active = solver.bounds.active(point, residuals @ jacobian)
    d_active = jnp.where(active, _bound_tangent(point, solver.bounds, d_solver.bounds), 0)
    weighted_curvature = jnp.tensordot(residuals, curvature, 1)
    basis, null, _ = whiten(jnp.where(active, 0, jacobian))
    basis = jnp.where(active[:, None], 0, basis)
    whitened = jacobian @ basis
    hessian = whitened.T @ whitened + basis.T @ weighted_curvature @ basis + jnp.diag(null)
    d_gradient = (d_residuals + jacobian @ d_active) @ whitened
    d_gradient += (residuals @ d_jacobian + weighted_curvature @ d_active) @ basis
    d_point = d_active - basis @ jnp.linalg.solve(hessian, d_gradient)

    d_residuals += jacobian @ d_point
    d_jacobian += curvature @ d_point
    no_tangent: Any = None
    d_states = jax.tree.map(lambda _: None, optimum.states)
    return optimum, Optimum(d_point, d_residuals, d_jacobian, no_tangent, no_tangent, d_states)


def _or_zero(tangent: Array | None, primal: Array) -> Array:
    return jnp.zeros_like(primal) if tangent is None else tangent


def _bound_tangent(point: Array, bounds: Bounds, d_bounds: Bounds) -> Array:
    d_lower, d_upper = _or_zero(d_bounds.lower, point), _or_zero(d_bounds.upper, point)
    return jnp.where(point <= bounds.lower, d_lower, d_upper)
