"""Linear systems in a large generator, preconditioned by its evolution between jumps."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dqme.linalg.basics import adjoint
from dqme.linalg.reductions import binary_scale
from dqme.linalg.systems.arnoldi import KrylovOptions
from dqme.linalg.systems.gmres import solve_iteratively
from dqme.linalg.systems.lyapunov import Lyapunov, diagonalised
from dqme.prepare import Equation

# The preconditioner is damped by this share of the mean decay rate, or a dark state would make
# it singular.
_DAMPING = 1e-3


class System(eqx.Module):
    """A constant generator L, with what its iterative solves share.

    It is in a unit near its own norm, so that no square overflows in single precision.

    Attributes:
        unit: What L, and every rate and frequency here, has been divided by.
        norm: A bound on L.
        rate: The mean rate at which states decay between jumps.
        losses: The weights that give that rate for a vector of coordinates.
    """

    equation: Equation
    options: KrylovOptions
    unit: Array
    norm: Array
    rate: Array
    losses: Array
    factored: Any

    def __init__(self, equation: Equation, options: KrylovOptions):
        self.equation, self.options = equation.ready(), jax.lax.stop_gradient(options)
        fixed = jax.lax.stop_gradient(self.equation)
        drift, norm = fixed.drift(), fixed.norm_bound()
        self.unit = binary_scale(norm)
        drift, self.norm = drift / self.unit, jnp.where(norm == 0, 1, norm / self.unit)
        # A state may be a stack of matrices, with one K for all or each its own.
        drifts = drift.reshape(-1, *drift.shape[-2:])
        losses = -drift if drift.ndim == 1 else -fixed.space.rows(drifts[0] + adjoint(drifts[0]))
        rate = jnp.abs(fixed.space.trace @ losses.real) / fixed.space.dimension
        self.rate = jnp.where(rate > 0, rate, self.norm)
        if drift.ndim == 1:
            self.losses = jnp.where(losses.real > 0, losses.real, self.rate)
            self.factored = None
        else:
            damping = _DAMPING * self.rate
            self.losses = losses.real + damping * fixed.space.trace
            damped = drift - damping / 2 * jnp.eye(drift.shape[-1])
            decompose = functools.partial(diagonalised, distance=damping / 4)
            self.factored = jnp.vectorize(decompose, signature="(d,d)->(d),(d,d),(d,d)")(damped)

    def apply(self, x: Array) -> Array:
        """Return L x."""
        return self.equation.apply_coordinates(jnp.zeros(()), x) / self.unit

    def inverse(self, x: Array, z: ArrayLike = 0.0, transpose: bool = False) -> Array:
        """Return roughly (L − z)⁻¹ x. It is real if x is."""
        if self.factored is None:
            return x / (-self.losses * (1 + _DAMPING * jnp.iscomplexobj(z)) - z)

        def solve(matrix: Array, *factors: Array) -> Array:
            return Lyapunov(*factors).solve(matrix, z, transpose)

        each = jnp.vectorize(solve, signature="(d,d),(d),(d,d),(d,d)->(d,d)")
        matrices = self.equation.embedded(x).reshape(self.equation.space.shape)
        return self.equation.restricted(each(matrices, *self.factored).reshape(-1))

    def solve(
        self, rhs: Array, z: ArrayLike = 0.0, update: Callable[[Array], Array] = jnp.zeros_like
    ) -> Array:
        """Solve `(L − z) x + update(x) = rhs` for an update of low rank. It is NaN if it stalls."""
        shift = jax.lax.stop_gradient(z)
        return solve_iteratively(
            lambda x: self.apply(x) - z * x + update(x),
            rhs,
            lambda x, transpose: self.inverse(x, shift, transpose),
            self.norm + jnp.abs(shift),
            self.options,
        )
