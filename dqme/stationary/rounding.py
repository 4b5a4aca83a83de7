"""What tells a slow relaxation from the rounding of faster terms."""

import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import epsilon
from dqme.linalg.basics import adjoint, diagonal, magnitude
from dqme.linalg.reductions import largest
from dqme.linalg.systems.kernels import null_threshold


def is_rate(entries: Array, size: Array) -> Array:
    """Return which of these entries between populations are no rounding.

    Each is the square of a matrix element, so its rounding is of the order of ε² times the `size`
    of the largest entry, where that of any other entry is of the order of ε.
    """
    return entries > epsilon() ** 1.5 * size


def slowest_rate(entries: Array, size: Array) -> Array:
    """Return the least of them that is no rounding, or else infinity."""
    return jnp.min(jnp.where(is_rate(entries, size), entries, jnp.inf))


def hides_relaxation(matrix: Array, trace: Array, kernel: Array) -> Array:
    """Return whether the columns that a decomposition took for stationary do decay."""
    sizes, weights = largest(matrix, axis=1), magnitude(kernel) ** 2
    losses = magnitude(diagonal(matrix)) * trace
    losses *= is_rate(losses, largest(sizes))
    # A Hamiltonian has no share in the Hermitian part of the matrix, and so cannot bury it.
    decay = magnitude(jnp.sum(kernel.conj() * ((matrix + adjoint(matrix)) @ kernel), axis=0))
    under_frequencies = (decay > 0.02 * largest(losses) * weights.sum(axis=0)) & losses.any()
    unseen = (losses > 0) & (losses < null_threshold() * sizes)
    return jnp.any(under_frequencies | (unseen @ weights > 1e-4 * weights.sum(axis=0)))
