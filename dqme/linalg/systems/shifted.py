"""(z − A)⁻¹ b at many z from one sequence of Krylov spaces.

The Galerkin residual is a multiple of the next basis vector whatever z is, so all the z also share
each restart.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._precision import epsilon
from dqme.linalg.basics import probes
from dqme.linalg.loops import batch_any
from dqme.linalg.systems.arnoldi import (
    KrylovOptions,
    combine,
    empty_basis,
    extend,
    length,
    normalised,
    row,
    with_row,
)

_LONGEST_CYCLE = 96
_MOST_CYCLES = 100


@full_precision
def solve_at_shifts(
    apply: Callable[[Array], Array],
    rhs: Array,
    z: Array,
    rows: Array | None,
    norm: Array,
    options: KrylovOptions,
) -> tuple[Array, Array]:
    """Return `rows @ x` or else x for each z, without derivatives, and which of them converged."""
    size, signs = options.basis_size(rhs, _LONGEST_CYCLE), probes(len(z))
    first, scale = normalised(rhs)

    def unfinished(state: tuple) -> Array:
        count, _, residuals, _, _ = state
        wanted = jnp.abs(residuals) > options.tolerance
        return (count < (options.max_steps or _MOST_CYCLES)) & batch_any(wanted.any())

    def restart(state: tuple) -> tuple:
        count, vector, residuals, found, sums = state
        basis, small = _arnoldi(apply, vector, size)
        weights = residuals[:, None] * _solve_hessenberg(small[:size, :size], z, norm)
        # A solution that grows without bound is given up, and its rounding kept from the others.
        lost = ~(length(weights) * norm < epsilon() ** -0.5)
        weights = jnp.where(lost[:, None], 0, weights)
        found += combine(weights, basis if rows is None else basis @ rows.T)
        sums += combine(jnp.stack([signs, signs * z]) @ weights, basis)
        residuals = jnp.where(lost, jnp.nan, small[size, size - 1] * weights[:, -1])
        return count + 1, basis[size], residuals, found, sums

    found = jnp.zeros((len(z), len(rhs if rows is None else rows)), rhs.dtype)
    start = (0, first, jnp.ones_like(z), found, jnp.zeros((2, len(rhs)), rhs.dtype))
    _, vector, residuals, found, (x, zx) = jax.lax.while_loop(unfinished, restart, start)
    # One product checks a generic sum of the true residuals against the recurrence's.
    surplus = signs.sum() * first - (zx - apply(x)) - (signs @ residuals) * vector
    allowed = len(z) ** 0.5 * options.tolerance + 256 * epsilon() * (norm * length(x) + length(zx))
    converged = (jnp.abs(residuals) <= options.tolerance) & (length(surplus) <= allowed)
    return scale * found, converged


def _arnoldi(apply: Callable[[Array], Array], first: Array, size: int) -> tuple[Array, Array]:
    def step(basis: Array, j: Array) -> tuple[Array, Array]:
        return extend(basis, j + 1, apply(row(basis, j)))

    start = with_row(empty_basis(size + 1, first), 0, first)
    basis, columns = jax.lax.scan(step, start, jnp.arange(size))
    return basis, columns.T


def _solve_hessenberg(small: Array, z: Array, norm: Array) -> Array:
    """Return (z − H)⁻¹ e₀ for each z, by Hyman's recurrence from the last row upwards."""
    size = len(small)
    # Where the space closed, the recurrence starts again from the last vector that is in it.
    below = small.diagonal(-1)

    def step(y: Array, j: Array) -> tuple[Array, None]:
        closed = row(below, j - 1) == 0
        new = (z * row(y, j) - row(small, j) @ y) / jnp.where(closed, norm, row(below, j - 1))
        new = jnp.where(closed, 1, new)
        shrink = 1 / jnp.maximum(jnp.abs(new.real) + jnp.abs(new.imag), 1)
        return with_row(y * jnp.where(closed, 0, shrink), j - 1, new * shrink), None

    start = jnp.zeros((size, len(z)), small.dtype).at[-1].set(1)
    y = jax.lax.scan(step, start, jnp.arange(size - 1, 0, -1))[0]
    return (y / (z * y[0] - small[0] @ y)).T
