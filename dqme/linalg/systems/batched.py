"""What a Schur form would tell, from batched factorisations and products that suit accelerators."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._precision import decomposition_error
from dqme.linalg.basics import one_norm
from dqme.linalg.systems.kernels import solve_unscaled

_BATCH_ENTRIES = 2**21


def batch_size(matrix: Array) -> int:
    """Return how many such matrices to factorise at once."""
    return -(-_BATCH_ENTRIES // matrix.size)


def solve_each_shift(matrix: Array, z: Array, rhs: Array) -> Array:
    """Solve `(z[f] − matrix) x[f] = rhs[f]`. A derivative factorises again, and stores nothing."""
    return jax.lax.custom_linear_solve(
        full_precision(lambda x: z[:, None] * x - x @ matrix.T),
        rhs.astype(z.dtype),
        solve=lambda _, rhs: _factorise_each(matrix, z, rhs),
        transpose_solve=lambda _, rhs: _factorise_each(matrix.T, z, rhs),
    )


@jax.jit
@full_precision
def _factorise_each(matrix: Array, z: Array, rhs: Array) -> Array:
    def solve(point: tuple[Array, Array]) -> Array:
        return solve_unscaled(point[0] * jnp.eye(len(matrix)) - matrix, point[1][:, None])[:, 0]

    return jax.lax.map(solve, (z, rhs), batch_size=batch_size(matrix))


@full_precision
def is_stable(matrix: Array) -> Array:
    """Return whether no eigenvalue has a real part above rounding, without finding them.

    The Cayley transform takes the left half-plane into the unit disc. Its powers then tend to
    zero, and any one with a norm below 1 proves it.
    """
    norm, identity, noise = one_norm(matrix), jnp.eye(len(matrix)), decomposition_error()
    shifted = jax.lax.stop_gradient(matrix) / jnp.where(norm > 0, norm, 1) - noise * identity
    # Enough for a mode that only the shift damps to fall by some e⁻²⁰⁰.
    squarings = math.ceil(math.log2(256 / noise))
    _, power = jax.lax.while_loop(
        lambda state: (state[0] < squarings) & (one_norm(state[1]) >= 0.5),
        lambda state: (state[0] + 1, state[1] @ state[1]),
        (0, solve_unscaled(2 * identity - shifted, 2 * identity + shifted)),
    )
    return one_norm(power) < 0.5
