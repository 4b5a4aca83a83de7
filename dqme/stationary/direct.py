"""Steady states from the dense matrix of the generator."""

import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, first_failure, unless
from dqme._precision import epsilon
from dqme.generators.base import Generator
from dqme.linalg.basics import diagonal, magnitude, one_norm, times_matrix
from dqme.linalg.eigenproblems.eig import Decomposition, decompose, slowest_first
from dqme.linalg.reductions import largest
from dqme.linalg.systems.kernels import border, kernel_projector, solve
from dqme.linalg.systems.resolvent import transfer
from dqme.stationary.method import ResolventMethod, traceless_residual


class Direct(ResolventMethod):
    """One LU decomposition of the Liouvillian, with the trace in place of one equation.

    Derivatives reuse it. With `initial=`, a singular value decomposition finds the kernel.
    A spectrum takes one Schur decomposition, and then a triangular solve for each frequency.
    """

    def stationary(self, generator: Generator, initial: Array | None) -> tuple[Array, Array]:
        matrix, status = balanced_matrix(generator)
        if initial is not None:
            # Any generator has a kernel to project on, if only an empty one.
            status = jnp.where(status == Status.NO_STEADY_STATE, Status.SUCCESS, status)
            return kernel_projector(matrix) @ initial, status
        x, unique = solve(*border(matrix, generator.space.trace))
        return x, first_failure(status, unless(unique, Status.NOT_UNIQUE))

    def error(self, generator: Generator, steady: Array) -> Array:
        matrix, _ = balanced_matrix(generator)
        system, replaced = border(matrix, generator.space.trace)
        residual = traceless_residual(generator, matrix @ steady, steady)
        return solve(system, jnp.where(replaced != 0, 0, residual))[0]

    def transfer(
        self, generator: Generator, steady: Array, rows: Array, columns: Array, z: Array
    ) -> tuple[Array, Array]:
        matrix = generator.coordinate_matrix()
        # Damping the stationary mode changes nothing on traceless columns, and frees z = 0.
        damping = largest(diagonal(matrix).real)
        values, stable = transfer(
            matrix - damping * jnp.outer(steady, generator.space.trace), rows, columns, z
        )
        return values, unless(stable, Status.UNSTABLE)

    def times_generator(self, generator: Generator, rows: Array) -> tuple[Array, Array]:
        # The matrix is there already, so this leaves less to compile.
        matrix = generator.coordinate_matrix()
        return times_matrix(rows, matrix), one_norm(matrix)

    def modes(self, generator: Generator, count: int) -> tuple[Decomposition, Array]:
        values, right, left = decompose(generator.coordinate_matrix())
        order = slowest_first(values, epsilon() ** 0.8 * magnitude(values).max())[:count]
        status = unless(jnp.isfinite(values).all(), Status.NOT_FINITE)
        return Decomposition(values[order], right[:, order], left[order]), status


def balanced_matrix(generator: Generator) -> tuple[Array, Array]:
    """Return the coordinate matrix, and the `Status` of a search for its steady state."""
    matrix = generator.coordinate_matrix()
    if not generator.is_conservative:
        conserves = unless(generator.conserves(matrix), Status.NO_STEADY_STATE)
        return matrix, first_failure(_finite(matrix), conserves)
    # A level's loss is set to the sum of the gains that it feeds. As computed, it is a
    # difference in which strong dephasing leaves rounding that would pass for a slow decay.
    trace = generator.space.trace
    losses = jnp.diag(trace != 0)
    gains = jnp.where(losses, 0, matrix)
    matrix = jnp.where(losses, -(trace @ gains), gains)
    return matrix, _finite(matrix)


def _finite(matrix: Array) -> Array:
    # By rows, which `border` needs as well.
    return unless(jnp.isfinite(largest(largest(matrix, axis=1))), Status.NOT_FINITE)
