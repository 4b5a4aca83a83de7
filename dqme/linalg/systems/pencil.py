"""Solutions of (A + s B) x = b for many numbers s, from one decomposition.

With A + s₀B factored and (A + s₀B)⁻¹B diagonalised, the inverse at any s is a sum over poles.
That sum only ever serves as a preconditioner: it is refined against the true matrices, and where
the residual does not reach rounding, each system is factored on its own. Derivatives are solves
of the same kind, so eigenvectors are never differentiated and exceptional points are ordinary.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dqme._compile import full_precision
from dqme._precision import complex_dtype, epsilon
from dqme.linalg.basics import magnitude, probes
from dqme.linalg.loops import batch_any
from dqme.linalg.reductions import every, sums
from dqme.linalg.systems.kernels import Factored, solve_unscaled

_MAX_REFINEMENTS = 6
# Systems that are factored on their own go in batches of about this many matrix entries.
_BATCH_ENTRIES = 2**17


class _Poles(eqx.Module):
    """(A + s B)⁻¹ ≈ left @ diag(weights[s]) @ right."""

    left: Array
    weights: Array
    right: Array
    smallest: Array

    def transpose(self) -> "_Poles":
        return _Poles(self.right.T, self.weights, self.left.T, self.smallest)

    def apply(self, rhs: Array) -> Array:
        """Apply the inverse at each s to the matching row of `rhs`, or to its only row."""
        if jnp.iscomplexobj(rhs):
            return (self.weights * (rhs @ self.right.T)) @ self.left.T
        real, imag = rhs @ self.right.real.T, rhs @ self.right.imag.T
        u, v = self.weights.real, self.weights.imag
        return (u * real - v * imag) @ self.left.real.T - (u * imag + v * real) @ self.left.imag.T


def eig_or_nan(matrix: Array) -> tuple[Array, Array]:
    """Return eigenvalues and right vectors on a CPU, and NaN on platforms without a fast `eig`."""

    def unavailable(matrix: Array) -> tuple[Array, Array]:
        nan = jnp.full(matrix.shape, jnp.nan, complex_dtype())
        return nan[0], nan

    return jax.lax.platform_dependent(
        matrix, cpu=lambda matrix: tuple(jnp.linalg.eig(matrix)), default=unavailable
    )


def _reciprocal(z: Array) -> Array:
    # Complex division guards against overflow, at several times the cost; refinement does here.
    return z.conj() * (1 / (z.real**2 + z.imag**2))


def _find_poles(a: Array, b: Array, shifts: Array, smallest: Array) -> _Poles:
    # Off the middle of the grid, which is often a point of special symmetry.
    centre = shifts[int(0.382 * len(shifts))]
    inverse = Factored(a + centre * b, smallest).solve(jnp.eye(len(a), dtype=a.dtype))
    reduced = inverse @ b
    values, vectors = eig_or_nan(jnp.where(jnp.isfinite(reduced), reduced, 0))
    weights = _reciprocal(1 + (shifts - centre)[:, None] * values)
    return _Poles(
        vectors, weights, solve_unscaled(vectors, inverse.astype(vectors.dtype)), smallest
    )


def _apply(a: Array, b: Array, shifts: Array, x: Array) -> Array:
    return x @ a.T + shifts[:, None] * (x @ b.T)


def _row_sizes(a: Array, b: Array, shifts: Array) -> Array:
    constant, slope = sums(magnitude(a), magnitude(b), axis=1)
    return constant + magnitude(shifts[:, None]) * slope


def _refine(a: Array, b: Array, shifts: Array, poles: _Poles, rhs: Array) -> tuple[Array, Array]:
    """Solve by iterative refinement, and say whether every residual fell to rounding."""
    sizes = _row_sizes(a, b, shifts)

    def improve(state: tuple) -> tuple:
        count, x, residual, _ = state
        correction = poles.apply(residual)
        x = x + correction
        residual = rhs - _apply(a, b, shifts, x)
        size = jnp.abs(x).max(axis=1, keepdims=True)
        # A small last correction shows that the error is small, not only the residual.
        settled = (jnp.abs(residual) <= 8 * epsilon() * sizes * size) & (
            jnp.abs(correction) <= epsilon() ** 0.6 * size
        )
        return count + 1, x, residual, every(settled)

    state = jax.lax.while_loop(
        lambda state: (state[0] < _MAX_REFINEMENTS) & batch_any(~state[3]),
        improve,
        (0, jnp.zeros_like(rhs), rhs, jnp.bool_(False)),
    )
    return state[1], state[3]


def _batch_size(matrix: Array) -> int | None:
    # LAPACK takes a batch one matrix at a time anyway, and batched code is slower to compile.
    return None if jax.default_backend() == "cpu" else -(-_BATCH_ENTRIES // matrix.size)


def _solve_each(
    a: Array, b: Array, shifts: Array, rhs: Array, smallest: Array, transpose: bool
) -> tuple[Array, Array]:
    def solve_one(point: tuple[Array, Array]) -> tuple[Array, Array]:
        factored = Factored(a + point[0] * b, smallest)
        regular = factored.is_regular()
        return jnp.where(regular, factored.solve_accurately(point[1], transpose), 0), regular

    return jax.lax.map(solve_one, (shifts, rhs), batch_size=_batch_size(a))


def solve_pencil(
    a: Array, b: Array, shifts: Array, rhs: Array, smallest: ArrayLike = jnp.inf
) -> tuple[Array, Array]:
    """Solve `(a + shifts[i] * b) @ x[i] = rhs[i]`, and say for each i whether it is regular."""
    pencil = jax.lax.stop_gradient((a, b, shifts))
    poles = _find_poles(*pencil, jnp.asarray(smallest))
    # Anything near singular is left to the factorisations, which can tell for certain.
    growth = poles.apply((probes(len(a)) * _row_sizes(*pencil)).astype(rhs.dtype))
    return _solve(a, b, shifts, rhs, poles, jnp.abs(growth).max() < epsilon() ** -0.45)


@functools.partial(jax.jit, static_argnames="transpose")
@full_precision
def _solve_either_way(
    a: Array,
    b: Array,
    shifts: Array,
    rhs: Array,
    poles: _Poles,
    safe: Array,
    transpose: bool = False,
) -> tuple[Array, Array]:
    if transpose:
        x, settled = _refine(a.T, b.T, shifts, poles.transpose(), rhs)
    else:
        x, settled = _refine(a, b, shifts, poles, rhs)
    return jax.lax.cond(
        batch_any(~(settled & safe)),
        lambda: _solve_each(a, b, shifts, rhs, poles.smallest, transpose),
        lambda: (x, jnp.ones(len(shifts), bool)),
    )


@jax.custom_jvp
def _solve(
    a: Array, b: Array, shifts: Array, rhs: Array, poles: _Poles, safe: Array
) -> tuple[Array, Array]:
    return _solve_either_way(a, b, shifts, rhs, poles, safe)


@_solve.defjvp
@full_precision
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    a, b, shifts, _, poles, safe = primals
    x, regular = _solve(*primals)
    _, change = jax.jvp(functools.partial(_apply, x=x), primals[:3], tangents[:3])
    dx = jax.lax.custom_linear_solve(
        full_precision(lambda x: _apply(a, b, shifts, x)),
        tangents[3] - change,
        solve=lambda _, rhs: _solve_either_way(a, b, shifts, rhs, poles, safe)[0],
        transpose_solve=lambda _, rhs: _solve_either_way(a, b, shifts, rhs, poles, safe, True)[0],
    )
    return (x, regular), (dx, np.zeros(regular.shape, jax.dtypes.float0))
