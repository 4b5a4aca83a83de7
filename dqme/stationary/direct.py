"""Steady states from the dense matrix of the generator."""

import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status
from dqme.generators.base import Generator
from dqme.linalg.kernels import border, kernel_projector, solve
from dqme.stationary.method import StationaryMethod


class Direct(StationaryMethod):
    """One LU decomposition of the Liouvillian, with the trace in place of one equation.

    Derivatives reuse it. With `initial=`, a singular value decomposition finds the kernel.
    """

    def stationary(self, generator: Generator, initial: Array | None) -> tuple[Array, Array]:
        matrix, status = balanced_matrix(generator)
        if initial is not None:
            # Any generator has a kernel to project on, if only an empty one.
            status = jnp.where(status == Status.NO_STEADY_STATE, Status.SUCCESS, status)
            return kernel_projector(matrix) @ initial, status
        x, unique = solve(*border(matrix, generator.space.trace))
        return x, with_uniqueness(status, unique)


def balanced_matrix(generator: Generator) -> tuple[Array, Array]:
    """Return the coordinate matrix, and the `Status` of a search for its steady state."""
    matrix = generator.coordinate_matrix()
    status = jnp.where(jnp.isfinite(matrix).all(), Status.SUCCESS, Status.NOT_FINITE)
    if not generator.is_conservative:
        leaks = (status == Status.SUCCESS) & ~generator.conserves(matrix)
        return matrix, jnp.where(leaks, Status.NO_STEADY_STATE, status)
    # A level's loss is set to the sum of the gains that it feeds. As computed, it is a
    # difference in which strong dephasing leaves rounding that would pass for a slow decay.
    trace = generator.space.trace
    losses = jnp.diag(trace != 0)
    gains = jnp.where(losses, 0, matrix)
    return jnp.where(losses, -(trace @ gains), matrix), status


def with_uniqueness(status: Array, unique: Array) -> Array:
    """Return `status`, or `NOT_UNIQUE` where that is all that went wrong."""
    return jnp.where((status == Status.SUCCESS) & ~unique, Status.NOT_UNIQUE, status)
