"""The Wigner function of an oscillator."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_grid
from dqme._compile import kernel
from dqme._precision import real_dtype
from dqme.operators.convert import as_density, checked_hermitian


def wigner(
    state: Complex[ArrayLike, "..."], x: Float[ArrayLike, " x"], p: Float[ArrayLike, " p"]
) -> Float[Array, "p x"]:
    r"""Return $W(x, p)$ of a ket or a density matrix in the number basis.

    As in QuTiP, $a = (x + ip)/\sqrt2$, the integral over $x$ and $p$ is the trace, and rows run
    along `p`.

    >>> print((jnp.pi * dqme.wigner(dqme.basis(3, 1), [0.0], [0.0])).round(9))
    [[-1.]]
    """
    rho = checked_hermitian(as_density(state, "state"), "state")
    # Past this, the Gaussian factor underflows where the function is not yet small.
    limit = int(-0.8 * math.log(np.finfo(real_dtype()).tiny))
    if len(rho) > limit:
        raise ValueError(
            f"state has {len(rho)} levels, but wigner() takes at most {limit} in this precision. "
            "Displace the state towards the origin, and drop its empty levels."
        )
    return _wigner(rho, as_grid(x, "x"), as_grid(p, "p"))


@kernel
def _wigner(rho: Array, x: Array, p: Array) -> Array:
    """Sum each diagonal k of ρ with the normalised Laguerre functions of order k."""
    levels = np.arange(len(rho))
    k = levels.astype(x.dtype)
    diagonals = jnp.pad(rho, [(0, 0), (0, len(rho))])[levels[:, None], levels[:, None] + levels]
    diagonals *= (-1.0) ** k[:, None] * np.where(k > 0, 2, 1).astype(x.dtype)

    @jax.checkpoint
    def along_x(p: Array) -> Array:
        square = 2 * (x**2 + p**2)[:, None]
        # Half of the Gaussian before the recurrence and half after keeps its terms in range.
        half = jnp.exp(-square / 4)
        factors = (x + 1j * p)[:, None] * (2 / k[1:]) ** 0.5
        first = jax.lax.scan(
            lambda c, f: (c * f, c), half[:, 0] + 0j, jnp.pad(factors.T, [(0, 1), (0, 0)])
        )[1].T

        def raise_level(pair: tuple, level: tuple) -> tuple:
            (before, now), (n, entries) = pair, level
            after = (2 * n + 1 + k - square) * now - jnp.sqrt(n * (n + k)) * before
            return (now, after * jax.lax.rsqrt((n + 1) * (n + 1 + k))), (now @ entries).real

        return half[:, 0] * jax.lax.scan(raise_level, (0 * first, first), (k, diagonals))[1].sum(0)

    return jax.lax.map(along_x, p) / jnp.pi
