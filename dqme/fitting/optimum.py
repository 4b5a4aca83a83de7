"""The least-squares optimum, and its derivatives by the implicit function theorem.

Optimistix's `ImplicitAdjoint` would ignore the bounds, and raises through a host callback.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from dqme.fitting.linear import whiten
from dqme.fitting.problem import Bounds, Residuals, with_jacobian
from dqme.fitting.solver import BoundedLevenbergMarquardt


class Optimum(eqx.Module):
    """The best point found, with the residuals and their Jacobian there."""

    point: Array
    residuals: Array
    jacobian: Array
    converged: Array
    steps: Array


def _evaluate(point: Array, residuals: Residuals) -> Any:
    return with_jacobian(residuals, point)


@eqx.filter_custom_jvp
def find_optimum(residuals: Residuals, start: Array, solver: BoundedLevenbergMarquardt) -> Optimum:
    """Minimise the sum of squares. `residuals` must hold its arrays as pytree leaves."""
    solution: optx.Solution = optx.least_squares(
        _evaluate,
        solver,
        start,
        residuals,
        has_aux=True,
        max_steps=None,  # the solver counts, so that a new limit does not recompile
        throw=False,
    )
    state = solution.state
    return Optimum(solution.value, state.residuals, state.jacobian, state.converged, state.steps)


@find_optimum.def_jvp
@jax.default_matmul_precision("highest")
def _optimum_jvp(primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """Move the point so that the gradient Jᵀr stays zero, and pinned parameters on their bounds."""
    function, _, solver = primals
    d_function, _, d_solver = tangents
    optimum = find_optimum(*primals)
    point, residuals, jacobian = optimum.point, optimum.residuals, optimum.jacobian

    # The full Hessian: leaving out the model's curvature is right only for a perfect fit.
    curvature = jax.jacfwd(lambda p: with_jacobian(function, p)[1])(point)
    _, (d_residuals, d_jacobian) = eqx.filter_jvp(
        lambda f: with_jacobian(f, point), (function,), (d_function,)
    )
    d_residuals, d_jacobian = _or_zero(d_residuals, residuals), _or_zero(d_jacobian, jacobian)

    pinned = solver.bounds.pins(point, residuals @ jacobian)
    d_pinned = jnp.where(pinned, _bound_tangent(point, solver.bounds, d_solver.bounds), 0)
    weighted_curvature = jnp.tensordot(residuals, curvature, 1)
    basis, null, _ = whiten(jnp.where(pinned, 0, jacobian))
    basis = jnp.where(pinned[:, None], 0, basis)
    whitened = jacobian @ basis
    hessian = whitened.T @ whitened + basis.T @ weighted_curvature @ basis + jnp.diag(null)
    d_gradient = (d_residuals + jacobian @ d_pinned) @ whitened
    d_gradient += (residuals @ d_jacobian + weighted_curvature @ d_pinned) @ basis
    d_point = d_pinned - basis @ jnp.linalg.solve(hessian, d_gradient)

    d_residuals += jacobian @ d_point
    d_jacobian += curvature @ d_point
    no_tangent: Any = None
    return optimum, Optimum(d_point, d_residuals, d_jacobian, no_tangent, no_tangent)


def _or_zero(tangent: Array | None, primal: Array) -> Array:
    return jnp.zeros_like(primal) if tangent is None else tangent


def _bound_tangent(point: Array, bounds: Bounds, d_bounds: Bounds) -> Array:
    d_lower, d_upper = _or_zero(d_bounds.lower, point), _or_zero(d_bounds.upper, point)
    return jnp.where(point <= bounds.lower, d_lower, d_upper)
