"""Matrix elements of (z − A)⁻¹ at many z, from one Schur decomposition.

A sum over poles would need eigenvectors, which merge at exceptional points and are all but
parallel for any damped oscillator of many levels. Triangular solves need no guard, and with all
the z side by side they are matrix products.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._precision import epsilon
from dqme.linalg.basics import adjoint, one_norm
from dqme.linalg.schur import schur

_BLOCK = 24


def transfer(matrix: Array, rows: Array, columns: Array, z: Array) -> tuple[Array, Array]:
    """Return `rows[j] @ (z[j, f] − matrix)⁻¹ @ columns[j]`, and whether no mode grows.

    `rows` has shape (m, r, n), `columns` (m, n) and the result (m, r, f).
    """
    t, u = schur(matrix)
    rhs = jnp.repeat(adjoint(u) @ columns.T, z.shape[1], axis=1)
    x = solve_shifted(_in_frame(matrix, t, u), z.reshape(-1), rhs)
    values = jnp.einsum("mrn,nmf->mrf", rows @ u, x.reshape(-1, *z.shape))
    return values, t.diagonal().real.max() <= epsilon() ** 0.8 * one_norm(matrix)


@jax.custom_jvp
def _in_frame(matrix: Array, t: Array, u: Array) -> Array:
    """Return U† matrix U, which is T. The frame is fixed, so no derivative of it is needed."""
    return t


@_in_frame.defjvp
@full_precision
def _in_frame_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    u, change = primals[2], tangents[0]
    if jnp.iscomplexobj(change):
        return _in_frame(*primals), adjoint(u) @ (change @ u)
    return _in_frame(*primals), adjoint(u) @ jax.lax.complex(change @ u.real, change @ u.imag)


def solve_shifted(t: Array, z: Array, rhs: Array) -> Array:
    """Solve `(z[f] − t) x[:, f] = rhs[:, f]` for an upper triangular t, with any tangent."""
    return jax.lax.custom_linear_solve(
        full_precision(lambda x: z * x - _product(t, x)),
        rhs,
        solve=lambda _, rhs: _substitute(t[::-1, ::-1], z, rhs[::-1])[::-1],
        transpose_solve=lambda _, rhs: _substitute(t.T, z, rhs),
    )


def _product(a: Array, b: Array) -> Array:
    """Multiply complex matrices as real ones, which XLA's CPU kernels do faster."""
    return jax.lax.complex(a.real @ b.real - a.imag @ b.imag, a.real @ b.imag + a.imag @ b.real)


@full_precision
def _substitute(lower: Array, z: Array, rhs: Array) -> Array:
    """Solve `(z[f] − lower) x[:, f] = rhs[:, f]` by blocks of rows, in real arithmetic."""
    n, count = rhs.shape
    blocks = -(-n // _BLOCK)
    size = -(-n // blocks)
    padding = (0, blocks * size - n)
    diagonal = jnp.pad(lower.diagonal(), padding, mode="edge").reshape(blocks, size)
    strict = jnp.pad(jnp.tril(lower, -1), padding)
    # Row i becomes the rows 2i and 2i + 1: its real and imaginary parts.
    strict = jnp.stack(
        [jnp.stack([strict.real, -strict.imag], -1), jnp.stack([strict.imag, strict.real], -1)], 1
    )
    strict = strict.reshape(blocks, 2 * size, -1)
    rhs = jnp.pad(jnp.stack([rhs.real, rhs.imag], 1), (padding, (0, 0), (0, 0)))

    def solve_row(block: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        i, couplings, entry, known = row
        real, imag = known + couplings @ block
        a, b = z.real - entry.real, z.imag - entry.imag
        solved = jnp.stack([a * real + b * imag, a * imag - b * real]) / (a * a + b * b)
        return jax.lax.dynamic_update_slice_in_dim(block, solved, 2 * i, 0), None

    def solve_block(x: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        start, couplings, entries, known = block
        if blocks > 1:
            known = known + (couplings @ x).reshape(known.shape)
        inner = jax.lax.dynamic_slice_in_dim(couplings, start, 2 * size, 1).reshape(size, 2, -1)
        rows = (jnp.arange(size), inner, entries, known)
        solved = jax.lax.scan(solve_row, jnp.zeros_like(x[: 2 * size]), rows)[0]
        return jax.lax.dynamic_update_slice_in_dim(x, solved, start, 0), None

    parts = (2 * size * jnp.arange(blocks), strict, diagonal, rhs.reshape(blocks, size, 2, count))
    x = jax.lax.scan(solve_block, jnp.zeros_like(rhs).reshape(-1, count), parts)[0]
    return jax.lax.complex(x[0 : 2 * n : 2], x[1 : 2 * n : 2])
