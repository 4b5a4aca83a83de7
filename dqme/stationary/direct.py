"""Steady states from the dense matrix of the generator."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, first_failure, unless
from dqme._precision import epsilon
from dqme.linalg.basics import diagonal, magnitude, one_norm, probes, times_matrix
from dqme.linalg.eigenproblems.eig import Decomposition, decompose, slowest_first
from dqme.linalg.reductions import largest, maxima
from dqme.linalg.systems.kernels import Factored, border, kernel_projector, solve
from dqme.linalg.systems.resolvent import transfer
from dqme.prepare import Equation
from dqme.stationary.method import ResolventMethod, traceless_residual
from dqme.stationary.rounding import hides_relaxation, slowest_rate


class Direct(ResolventMethod):
    """One LU decomposition of the Liouvillian, with the trace in place of one equation.

    Derivatives reuse it. With `initial=`, a singular value decomposition finds the kernel.
    A spectrum takes one Schur decomposition, and then a triangular solve for each frequency.
    """

    def stationary(self, generator: Equation, initial: Array | None) -> tuple[Array, Array]:
        matrix, smallest, status = balanced = Balanced.of(generator)
        trace = generator.space.trace
        if initial is None:
            x, unique = solve(*border(matrix, trace), smallest)
            return x, first_failure(status, unless(unique, Status.NOT_UNIQUE))
        most = balanced.nullity_limit(trace)
        projector = kernel_projector(matrix, smallest, most)
        hidden = (
            (status == 0)
            & (most > 1)
            & hides_relaxation(matrix, trace, projector @ probes(len(trace), 2))
        )
        # Any generator has a kernel to project on, if only an empty one.
        status = jnp.where(status == Status.NO_STEADY_STATE, Status.SUCCESS, status)
        return projector @ initial, first_failure(status, unless(~hidden, Status.TOO_SLOW))

    def error(self, generator: Equation, steady: Array) -> Array:
        matrix, smallest, _ = Balanced.of(generator)
        system, replaced = border(matrix, generator.space.trace)
        residual = traceless_residual(generator, matrix @ steady, steady)
        return solve(system, jnp.where(replaced != 0, 0, residual), smallest)[0]

    def transfer(
        self, generator: Equation, steady: Array, rows: Array, columns: Array, z: Array
    ) -> tuple[Array, Array]:
        matrix = generator.coordinate_matrix()
        # Damping the stationary mode changes nothing on traceless columns, and frees z = 0.
        damping = largest(diagonal(matrix).real)
        values, stable = transfer(
            matrix - damping * jnp.outer(steady, generator.space.trace), rows, columns, z
        )
        return values, unless(stable, Status.UNSTABLE)

    def times_generator(self, generator: Equation, rows: Array) -> tuple[Array, Array]:
        # The matrix is there already, so this leaves less to compile.
        matrix = generator.coordinate_matrix()
        return times_matrix(rows, matrix), one_norm(matrix)

    def modes(self, generator: Equation, count: int) -> tuple[Decomposition, Array]:
        values, right, left = decompose(generator.coordinate_matrix())
        order = slowest_first(values, epsilon() ** 0.8 * magnitude(values).max())[:count]
        status = unless(jnp.isfinite(values).all(), Status.NOT_FINITE)
        return Decomposition(values[order], right[:, order], left[order]), status


class Balanced(NamedTuple):
    """The coordinate matrix of a generator, ready for a search for its steady state.

    Attributes:
        smallest: The size of a row that is known to be no rounding.
        status: Whether it is finite and conserves the trace.
    """

    matrix: Array
    smallest: Array
    status: Array

    @classmethod
    def of(cls, generator: Equation) -> "Balanced":
        """Build the matrix."""
        matrix, trace = generator.coordinate_matrix(), generator.space.trace
        if generator.is_conservative:
            # A level's loss is set to the sum of the gains that it feeds. As computed, it is a
            # difference in which strong dephasing leaves rounding that would pass for a slow decay.
            losses = jnp.diag(trace != 0)
            gains = jnp.where(losses, 0, matrix)
            matrix = jnp.where(losses, -(trace @ gains), gains)
        conserves = generator.is_conservative or generator.conserves(matrix)
        sizes, rates = maxima(magnitude(matrix), magnitude(matrix) * trace, axis=1)
        size, rates = largest(sizes), jnp.stack([rates, magnitude(diagonal(matrix))]) * trace
        status = first_failure(
            unless(jnp.isfinite(size), Status.NOT_FINITE), unless(conserves, Status.NO_STEADY_STATE)
        )
        return cls(matrix, slowest_rate(rates * conserves, size), status)

    def nullity_limit(self, trace: Array) -> Array:
        """Return 1 if the steady state is unique, and else the size of the matrix."""
        unique = Factored(border(self.matrix, trace)[0], self.smallest).is_regular()
        return jnp.where(unique & (self.status == Status.SUCCESS), 1, len(trace))
