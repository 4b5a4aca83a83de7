"""A Liouvillian that the user built."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from dqme.generators.base import Generator
from dqme.generators.spaces import DensityMatrices, Space
from dqme.operators.channels import as_superoperator
from dqme.operators.driven import Driven, at


class Superoperator(Generator):
    r"""The equation $d\,\mathrm{vec}(\rho)/dt = M\,\mathrm{vec}(\rho)$, on stacked columns.

    Nothing is assumed of `matrix`: it need preserve neither the trace nor Hermiticity, so it may
    carry a counting field. It may be driven.

    >>> loss = dqme.Superoperator(-0.5 * jnp.eye(4))
    >>> float(jnp.trace(loss(0.0, dqme.basis(2, 0))).real)
    -0.5
    """

    liouvillian: Array | Driven

    def __init__(self, matrix: Complex[ArrayLike, "d*d d*d"] | Driven):
        if isinstance(matrix, Driven):
            self.liouvillian = matrix.map(lambda term: as_superoperator(term, "matrix")[0])
        else:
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

    def build_matrix(self, t: Array) -> Array:
        return jnp.asarray(at(self.liouvillian, t)) + 0j
