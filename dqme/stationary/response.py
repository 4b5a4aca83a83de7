"""Matrix elements of the resolvent of a large generator, with their derivatives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._failure import Status, unless
from dqme.linalg.loops import batch_any
from dqme.linalg.systems.gmres import solve_iteratively
from dqme.linalg.systems.shifted import solve_at_shifts
from dqme.stationary.preconditioned import System


class _Deflated(eqx.Module):
    """The generator A, or its transpose, with its stationary mode damped, which frees z = 0."""

    system: System
    steady: Array
    transpose: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Array) -> Array:
        def apply(x: Array) -> Array:
            trace = self.system.generator.space.trace @ x
            return self.system.apply(x) - self.system.rate * trace * self.steady

        return jax.linear_transpose(apply, x)(x)[0] if self.transpose else apply(x)

    def solve(self, rhs: Array, z: Array) -> Array:
        """Return (z − A)⁻¹ rhs for one z, by a preconditioned iteration."""
        fixed, shift = jax.lax.stop_gradient((self.system, z))
        return solve_iteratively(
            lambda x: z * x - self(x),
            rhs,
            lambda x, transpose: fixed.inverse(x, shift, transpose != self.transpose),
            fixed.norm + jnp.abs(shift),
            fixed.options,
        )

    def at_shifts(self, rhs: Array, z: Array, rows: Array | None) -> Array:
        """Return `rows @ x` or else x = (z − A)⁻¹ rhs for each z, without derivatives."""
        system = self.system
        found, converged = solve_at_shifts(self, rhs, z, rows, system.norm, system.options)

        def mend(point: tuple[Array, Array, Array]) -> Array:
            z, found, converged = point

            def alone() -> Array:
                x = self.solve(jnp.where(converged, 0, rhs), z)
                return jnp.where(converged, found, x if rows is None else rows @ x)

            return jax.lax.cond(batch_any(~converged), alone, lambda: found)

        return jax.lax.map(mend, (z, found, converged))


def response(
    system: System, steady: Array, rows: Array, columns: Array, z: Array
) -> tuple[Array, Array]:
    """Do the work of `ResolventMethod.transfer`."""
    a = _Deflated(system, steady)
    values = jax.lax.map(lambda parts: _elements(a, *parts), (rows, columns, z / system.unit))
    return values / system.unit, unless(jnp.isfinite(values).all(), Status.STALLED)


@eqx.filter_custom_jvp
def _elements(a: _Deflated, rows: Array, column: Array, z: Array) -> Array:
    return a.at_shifts(column, z, rows).T


@_elements.def_jvp
@full_precision
def _elements_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The resolvent applied from both sides gives every first derivative with no further solve.
    a, rows, column, z = primals
    flipped = _Deflated(a.system, a.steady, transpose=True)
    right, left = _solutions(a, column, z), jax.lax.map(lambda r: _solutions(flipped, r, z), rows)

    def stationary(a: _Deflated, rows: Array, column: Array, z: Array) -> Array:
        @jax.checkpoint
        def at(point: tuple[Array, Array, Array]) -> Array:
            z, x, y = point
            return rows @ x + y @ (column - z * x + a(x))

        return jax.lax.map(at, (z, right, left.swapaxes(0, 1))).T

    return rows @ right.T, _change(stationary, primals, tangents)


@eqx.filter_custom_jvp
def _solutions(a: _Deflated, rhs: Array, z: Array) -> Array:
    return a.at_shifts(rhs, z, None)


@_solutions.def_jvp
@full_precision
def _solutions_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, _, z), x = primals, _solutions(*primals)

    def residuals(a: _Deflated, rhs: Array, z: Array) -> Array:
        return rhs - z[:, None] * x + jax.lax.map(a, x)

    change = _change(residuals, primals, tangents)
    return x, jax.lax.map(lambda point: a.solve(*point), (change, z))


def _change(function: Callable[..., Array], primals: tuple, tangents: tuple) -> Any:
    return eqx.filter_jvp(function, primals, tangents)[1]
