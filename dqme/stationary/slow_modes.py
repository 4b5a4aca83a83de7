"""The slowest modes of a large generator, with their derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._failure import Status, first_failure, unless
from dqme._rules import filter_custom_jvp
from dqme.linalg.eigenproblems.dominant import dominant_subspace
from dqme.linalg.eigenproblems.eig import Decomposition, eig, slowest_first
from dqme.linalg.exponentials.krylov import krylov_solution
from dqme.linalg.systems.arnoldi import KrylovOptions, length
from dqme.linalg.systems.gmres import Linear
from dqme.stationary.preconditioned import System


def slow_modes(system: System, count: int) -> tuple[Decomposition, Array]:
    """Do the work of `ResolventMethod.modes`."""
    values, right, left, _ = _modes(system, count=count)
    values, right, left = values[:count], right[:count], left[:count]
    fixed, (v, r) = jax.lax.stop_gradient((system, (values, right)))
    residuals = length(jax.lax.map(fixed.apply, r) - v[:, None] * r)
    found = (residuals <= 100 * fixed.options.tolerance * fixed.norm).all()
    status = first_failure(
        unless(jnp.isfinite(fixed.norm), Status.NOT_FINITE),
        unless(found, Status.STALLED),
        unless(jnp.isfinite(left).all(), Status.DEFECTIVE),
    )
    return Decomposition(system.unit * values, right.T, left), status


@filter_custom_jvp
def _modes(system: System, *, count: int) -> tuple[Array, Array, Array, Array]:
    """Return eigenvalues, right and left vectors as rows, and which eigenvalues are equal.

    Past `count` come any further copies of those eigenvalues, and then vectors of zeros.
    """
    size = system.equation.space.size
    width = min(2 * count + 4, size)
    # The propagator orders the modes by decay alone. The generator or its inverse would favour
    # those of high or of low frequency, and could miss a slow one.
    duration = jnp.array([np.e]) / jnp.maximum(system.rate, system.norm / 1000)
    stepping = KrylovOptions(tolerance=system.options.tolerance / 10)

    def propagate(x: Array) -> Array:
        return krylov_solution(system.apply, x, duration, None, stepping)[1]

    basis, wanted = dominant_subspace(propagate, size, count, width, system.options)
    small = basis.conj() @ jax.lax.map(system.apply, basis).T
    values, vectors = eig(
        jnp.where(wanted[:, None] & wanted, small, -2 * system.norm * jnp.eye(width))
    )
    noise = system.options.tolerance**0.75 * system.norm
    order = slowest_first(values, noise)
    values, right = values[order], vectors[:, order].T @ basis
    equal = jnp.abs(values - values[:, None]) <= noise
    equal &= equal[:, :count].any(axis=1)
    right *= equal.diagonal()[:, None]

    def left_vector(point: tuple[Array, Array, Array]) -> Array:
        value, own, copies = point
        group = copies[:, None] * right
        solve = _deflated_solver(system, value, group, group.conj())
        return jax.linear_transpose(solve, own)(system.rate * own.conj())[0]

    return values, right, jax.lax.map(left_vector, (values, right, equal)), equal


def _deflated_solver(system: System, value: Array, right: Array, left: Array) -> Linear:
    return lambda rhs: system.solve(rhs, value, lambda x: system.rate * (left @ x) @ right)


@_modes.def_jvp
@full_precision
def _modes_jvp(primals: tuple, tangents: tuple, *, count: int) -> tuple:
    (system,), result = primals, _modes(*primals, count=count)
    values, right, left, equal = result

    def images(system: System) -> tuple[Array, Array]:
        transposed = jax.linear_transpose(system.apply, right[0])
        return jax.lax.map(system.apply, right), jax.lax.map(lambda y: transposed(y)[0], left)

    moved_right, moved_left = eqx.filter_jvp(images, primals, tangents)[1]

    def turn(point: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        value, copies, x, y = point
        r, l = copies[:, None] * right, copies[:, None] * left  # noqa: E741
        solve = _deflated_solver(system, value, r, l)
        return -solve(x - (l @ x) @ r), -jax.linear_transpose(solve, x)(y - (r @ y) @ l)[0]

    turns = jax.lax.map(turn, (values, equal, moved_right, moved_left))
    shares = equal / jnp.maximum(equal.sum(axis=1, keepdims=True), 1)
    return result, (shares @ jnp.sum(left * moved_right, axis=1), *turns, None)
