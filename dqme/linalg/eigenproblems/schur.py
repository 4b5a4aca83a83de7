"""The Schur form A = U T U†, which exists and is stable for every matrix."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._precision import complex_dtype, decomposition_error, epsilon
from dqme.linalg.basics import adjoint, one_norm
from dqme.linalg.loops import batch_any


def lapack_schur(matrix: Array) -> tuple[Array, Array]:
    """Return T and U on a CPU. A real matrix has real ones, and T has blocks [[a, b], [c, a]]."""
    t, u = jax.lax.linalg.schur(matrix)
    return t, u


def sorted_schur(matrix: Array, key: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return T and U of a complex matrix, with `key` of the eigenvalues ascending."""
    n, finite = len(matrix), jnp.isfinite(matrix).all()
    t, u = jax.lax.platform_dependent(
        jnp.where(finite, matrix, 0),
        cpu=lapack_schur,
        cuda=_schur_from_eig,
        rocm=_schur_from_eig,
        default=portable_schur,
    )
    index = jnp.arange(n)

    def swap_neighbours(parity: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Do one round of an odd-even sort, with a rotation for each pair that is out of order."""
        t, u = carry
        upper = (index + parity) % 2 == 0
        other = jnp.clip(jnp.where(upper, index + 1, index - 1), 0, n - 1)
        i, j = jnp.minimum(index, other), jnp.maximum(index, other)
        swap = key(t[i, i]) > key(t[j, j])
        a, b = jnp.where(swap, t[i, j], 1), jnp.where(swap, t[j, j] - t[i, i], 0)
        size = jnp.hypot(jnp.abs(a), jnp.abs(b))
        own, mixed = jnp.where(upper, a, a.conj()) / size, jnp.where(upper, b, -b.conj()) / size
        t, u = (x * own + x[:, other] * mixed for x in (t, u))
        return jnp.triu(own.conj()[:, None] * t + mixed.conj()[:, None] * t[other]), u

    t, u = jax.lax.fori_loop(0, n, swap_neighbours, (t, u))
    return jnp.where(finite, t, jnp.nan), u


def _schur_from_eig(matrix: Array) -> tuple[Array, Array]:
    """Orthonormalise the eigenvectors in turn, unless they are too nearly parallel for that."""
    u = jnp.linalg.qr(jnp.linalg.eig(matrix)[1])[0]
    t = adjoint(u) @ matrix @ u
    triangular = one_norm(jnp.tril(t, -1)) <= decomposition_error() * one_norm(matrix)
    return jax.lax.cond(
        batch_any(~triangular), lambda: portable_schur(matrix), lambda: (jnp.triu(t), u)
    )


@jax.jit
@full_precision
def portable_schur(matrix: Array) -> tuple[Array, Array]:
    """Return a complex triangular T and U, by shifted QR steps in O(n⁴), without LAPACK."""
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
