"""The complex Schur form A = U T U†, which exists and is stable for every matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import complex_dtype, epsilon
from dqme.linalg.basics import adjoint, one_norm


def schur(matrix: Array) -> tuple[Array, Array]:
    """Return the upper triangular T and the unitary U, without derivatives."""
    matrix = jax.lax.stop_gradient(matrix)
    finite = jnp.isfinite(matrix).all()
    t, u = jax.lax.platform_dependent(
        jnp.where(finite, matrix, 0), cpu=_lapack_schur, default=portable_schur
    )
    return jnp.where(finite, t, jnp.nan), u


def _lapack_schur(matrix: Array) -> tuple[Array, Array]:
    t, u = jax.lax.linalg.schur(matrix)
    if jnp.iscomplexobj(matrix):
        return t, u
    # The real form takes under half the time, and leaves blocks [[a, b], [c, a]] with b c < 0.
    # Their rotations touch separate rows, so they apply all at once; `rsf2csf` loops over them.
    b, c = (jnp.append(t.diagonal(offset), 0) for offset in (1, -1))
    paired = c != 0
    total = jnp.where(paired, jnp.abs(b) + jnp.abs(c), 1)
    cos = jnp.where(paired, jnp.sqrt(jnp.abs(b) / total), 1)
    sin = 1j * jnp.sqrt(jnp.abs(c) / total)
    cos = cos * jnp.roll(cos, 1)

    def rotate(m: Array) -> Array:
        return m * cos + jnp.roll(m, -1, axis=1) * sin + jnp.roll(m * sin, 1, axis=1)

    return jnp.triu(adjoint(rotate(adjoint(rotate(t))))), rotate(u)


def portable_schur(matrix: Array) -> tuple[Array, Array]:
    """Do the work of `schur` in O(n⁴) by shifted QR steps, where there is no LAPACK."""
    n, index = len(matrix), jnp.arange(len(matrix))
    noise = epsilon() * one_norm(matrix) + jnp.finfo(matrix.real.dtype).tiny

    def qr_step(state: tuple) -> tuple:
        count, last, t, z = state
        (a, b), (c, d) = jax.lax.dynamic_slice(t, (last - 1, last - 1), (2, 2))
        root = jnp.sqrt((a - d) ** 2 / 4 + b * c)
        pair = (a + d) / 2 + jnp.stack([root, -root])
        # Wilkinson's shift, and now and then another one to break a cycle.
        shift = pair[jnp.argmin(jnp.abs(pair - d))]
        shift += (count % 10 == 9) * (0.6 + 0.8j) * jnp.abs(t[last] * (index < last)).max()
        active = (index[:, None] <= last) & (index <= last)
        q = jnp.linalg.qr(jnp.where(active, t - shift * jnp.eye(n), jnp.eye(n)))[0]
        t = adjoint(q) @ t @ q
        done = jnp.abs(t[last] * (index < last)).max() <= 4 * noise
        t = jnp.where(done & (index[:, None] == last) & (index < last), 0, t)
        return count + 1, last - done, t, z @ q

    start = (0, n - 1, matrix.astype(complex_dtype()), jnp.eye(n, dtype=complex_dtype()))
    _, last, t, z = (
        jax.lax.while_loop(lambda s: (s[1] > 0) & (s[0] < 50 * n), qr_step, start)
        if n > 1
        else start
    )
    return jnp.where(last == 0, t, jnp.nan), z
