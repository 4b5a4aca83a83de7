"""A Liouvillian that the user built."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from dqme.generators.base import Generator
from dqme.generators.spaces import DensityMatrices, Space
from dqme.operators.channels import as_superoperator


class Superoperator(Generator):
    r"""The equation $d\,\mathrm{vec}(\rho)/dt = M\,\mathrm{vec}(\rho)$, on stacked columns.

    Nothing is assumed of `matrix`: it need preserve neither the trace nor Hermiticity, so it may
    carry a counting field.

    >>> loss = dqme.Superoperator(-0.5 * jnp.eye(4))
    >>> float(jnp.trace(loss(0.0, dqme.basis(2, 0))).real)
    -0.5
    """

    liouvillian: Array

    def __init__(self, matrix: Complex[ArrayLike, "d*d d*d"]):
        self.liouvillian = as_superoperator(matrix, "matrix")[0]

    @property
    def space(self) -> Space:
        return DensityMatrices(math.isqrt(self.liouvillian.shape[-1]))

    @property
    def is_real(self) -> bool:
        return False

    @property
    def is_conservative(self) -> bool:
        return False

    def apply(self, t: Array, state: Array) -> Array:
        return (self.liouvillian @ state.T.reshape(-1)).reshape(state.shape).T

    def build_matrix(self, t: Array) -> Array:
        return jnp.asarray(self.liouvillian)
