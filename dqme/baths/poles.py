"""The correlation function of a thermal bath whose spectral density has one pole, or a pair.

Im C(t) is the first entry of exp(−Mt) b, for a real M whose eigenvalues are those poles. The poles
of the Bose function feed that motion, rather than stand beside it as exponentials of their own.
So nothing diverges where two poles meet, although the weights of those exponentials would.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._precision import real_dtype

# cosh β − 1 and sinh β / β in powers of β², highest first. They are exact to rounding for |β| ≤ 3.
_COSH_SERIES = (*(1 / math.factorial(2 * k) for k in range(15, 0, -1)), 0)
_SINH_SERIES = tuple(1 / math.factorial(2 * k + 1) for k in range(15, -1, -1))


class Poles(NamedTuple):
    """C(t) = x₀(t) + 2 `white` δ(t), where dx/dt = −`rates` x + Σⱼ `feeds`[:, j] exp(−ξⱼ T t)."""

    rates: Array
    start: Array
    feeds: Array
    white: Array


@functools.cache
def pade(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ξ and η of the [N−1/N] form coth(x/2) ≈ 2/x + Σ 4ηx / (x² + ξ²).

    It is Lambert's continued fraction cut short, which is the resolvent of a tridiagonal matrix.
    """
    odd = 2.0 * np.arange(2 * terms) + 3
    matrix = np.eye(2 * terms, k=-1) / np.sqrt(np.outer(odd, odd))
    values, vectors = np.linalg.eigh(matrix)
    poles = 2 / values[::-1][:terms]
    return poles, (vectors[:1, ::-1][:, :terms].reshape(-1) * poles) ** 2 / 12


def thermal_poles(rates: Array, b: Array, temperature: Array, terms: int) -> Poles:
    """Return the correlation function, for an M of size 1, or of size 2 with an even diagonal."""
    xi, eta = (x.astype(real_dtype()) for x in pade(terms))
    # M / T = a + N, with N² = s. A function of it takes b to a combination of b and N b.
    scaled = rates / temperature
    a = scaled[0, 0]
    nilpart = scaled - a * jnp.eye(len(b))
    s = nilpart[0] @ nilpart[:, 0]

    def solve(shift: Array, s: Array, x: Array) -> Array:
        """Return (shift + N)⁻¹ x, as a column for each shift."""
        return (shift * x[:, None] - (nilpart @ x)[:, None]) / (shift**2 - s)

    fed = 4 * eta * solve(xi + a, s, b)
    start = 1j * b - 2 * solve(a, s, b)[:, 0] - fed.sum(axis=1)

    # The poles of J take the exact Bose function, as is usual. That has poles of its own from
    # 2πT on, which the Padé poles do not cancel, so near those they take the Padé form too.
    share = 1 - _step(len(b) * a - 5) * _step((s + 4) / 3)
    a_safe, s_safe = jnp.where(share > 0, a, 1), jnp.where(share > 0, s, 0)
    even, odd = _cotangent(a_safe, s_safe)
    approximate = 2 * solve(a_safe, s_safe, b)[:, 0]
    approximate += (solve(a_safe + xi, s_safe, b) + solve(a_safe - xi, s_safe, b)) @ (2 * eta)
    excess = share * (even * b + odd * (nilpart @ b) - approximate)
    white = solve(a, s, excess)[0, 0] / temperature
    return Poles(rates, start - excess, temperature * xi * fed, white)


def _step(x: Array) -> Array:
    """Rise from 0 to 1 between 0 and 1, with two continuous derivatives."""
    x = jnp.clip(x, 0, 1)
    return jnp.where(x < 1, x**3 * (10 - 15 * x + 6 * x**2), 1)


def _cotangent(a: Array, s: Array) -> tuple[Array, Array]:
    """Return p and q with cot((a + N) / 2) = p + q N, where N² = s = −β² is at most 9."""
    near = s > -9
    square, beta = jnp.where(near, -s, 0), jnp.sqrt(jnp.where(near, 9, -s))
    # Far from the real axis, all is multiplied by 2 exp(−β), so that nothing overflows.
    small = jnp.exp(-beta)
    factor = jnp.where(near, 1, 2 * small)
    cosh = jnp.where(near, jnp.polyval(jnp.array(_COSH_SERIES), square), (1 - small) ** 2)
    sinh = jnp.where(near, jnp.polyval(jnp.array(_SINH_SERIES), square), (1 - small**2) / beta)
    denominator = cosh + 2 * factor * jnp.sin(a / 2) ** 2
    return factor * jnp.sin(a) / denominator, -sinh / denominator
