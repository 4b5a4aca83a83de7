"""The inverse of A + s B at many numbers s, as a sum over poles.

With A₀ = A + s₀B and A₀⁻¹B = V Λ V⁻¹, it is V (1 + (s − s₀) Λ)⁻¹ V⁻¹A₀⁻¹. Where eigenvectors are
nearly parallel this is inaccurate, so a caller either bounds its error or refines it.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import epsilon
from dqme.linalg.basics import abs_squared, times_matrix
from dqme.linalg.eigenproblems.eig import eig_or_nan
from dqme.linalg.systems.kernels import Factored, solve_unscaled


class Poles(eqx.Module):
    """(A + s B)⁻¹ ≈ right @ diag(1 / (1 + offsets[s] * values)) @ left, without derivatives."""

    offsets: Array
    values: Array
    right: Array
    left: Array
    real: bool = eqx.field(static=True)

    @classmethod
    def of(cls, a: Array, b: Array, shifts: Array, smallest: Array) -> "Poles":
        """Decompose the pencil. `smallest` is as in `row_scales`."""
        # Off the middle of the grid, which is often a point of special symmetry.
        centre = shifts[int(0.382 * len(shifts))]
        inverse = Factored(a + centre * b, smallest).solve(jnp.eye(len(a), dtype=a.dtype))
        values, right = eig_or_nan(inverse @ b)
        left = solve_unscaled(right, inverse.astype(right.dtype))
        return cls(shifts - centre, values, right, left, not jnp.iscomplexobj(a))

    @property
    def T(self) -> "Poles":
        """The poles of the transposed pencil."""
        return dataclasses.replace(self, right=self.left.T, left=self.right.T)

    def solve(self, rhs: Array) -> Array:
        """Apply the inverse at each s to the matching row of `rhs`."""
        return self.expand(self._modes(rhs))

    def expand(self, amplitudes: Array, rows: Array | None = None) -> Array:
        """Return the solutions from `rhs @ left.T`, or their products with `rows`."""
        terms, basis = self._weights() * amplitudes, self.right
        if self.real:
            # Of two conjugate poles, one gives the real part of their vector and one the imaginary.
            below, paired = self.values.imag < 0, self.values.imag != 0
            terms = jnp.where(below, -terms.imag, terms.real)
            basis = jnp.where(below, basis.imag, basis.real) * (1 + paired)
        return terms @ basis.T if rows is None else times_matrix(rows @ basis, terms.T).T

    def error(self, a: Array, b: Array, rhs: Array, rows: Array) -> Array:
        """Return a bound on the error of `rows @ x`, where A₀ is `a` and every s has one `rhs`."""
        amplitudes, image = self.left @ rhs, a @ self.right
        # The residual at s is r + (s − s₀) R times the terms of the sum. Both are taken to modes.
        constant = self.left @ (image @ amplitudes - rhs)
        slope = self.left @ (b @ self.right - image * self.values)
        vectors = jnp.concatenate([amplitudes[None], rows @ self.right]).T
        sizes = jnp.sqrt(abs_squared(self._weights()) @ abs_squared(vectors))
        rounding = epsilon() + jnp.abs(self.offsets[:, None]) * jnp.linalg.norm(slope)
        return sizes[:, 1:] * (jnp.linalg.norm(constant) + rounding * sizes[:, :1])

    def largest_solution(self, rhs: Array) -> Array:
        """Return a bound on the norm of the solution for one `rhs`, at any of the s."""
        sizes = abs_squared(self._weights()) @ abs_squared(self.left @ rhs)
        return jnp.sqrt(len(rhs) * sizes.max())

    def _modes(self, rhs: Array) -> Array:
        if self.real:
            return jax.lax.complex(rhs @ self.left.real.T, rhs @ self.left.imag.T)
        return rhs @ self.left.T

    def _weights(self) -> Array:
        # Complex division guards against overflow, at several times the cost. The checks do here.
        z = 1 + self.offsets[:, None] * self.values
        return z.conj() * (1 / abs_squared(z))
