"""An approximate inverse of X ↦ K X + X K† − z X, in four matrix products for any z."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dqme.linalg.basics import adjoint, probes
from dqme.linalg.eigenproblems.eig import eig
from dqme.linalg.products.congruence import sandwiched


class Lyapunov(NamedTuple):
    """The eigenvalues of K, and its right and left eigenvectors."""

    values: Array
    right: Array
    left: Array

    def solve(self, rhs: Array, z: ArrayLike, transpose: bool) -> Array:
        """Solve in the real form of `congruence`, with K† in place of K if `transpose`."""
        values, right, left = self
        if transpose:
            values, right, left = values.conj(), adjoint(left), adjoint(right)
        x = sandwiched(rhs, left[None], left[None])
        factors = 1 / (values[:, None] + values.conj() - z)
        x = (factors + factors.T) / 2 * x - 0.5j * (factors - factors.T) * x.T
        return sandwiched(x if jnp.iscomplexobj(rhs) else x.real, right[None], right[None])


def diagonalised(k: Array, distance: Array) -> Lyapunov:
    """Decompose a matrix within about `distance` of K.

    The eigenvectors of a driven, damped oscillator are parallel to working precision. Those of a
    generic neighbour are not, and it serves a preconditioner as well.
    """
    d = len(k)
    values, right = eig(k + distance / (2 * d**0.5) * probes(d, d))
    return Lyapunov(values, right, jnp.linalg.inv(right))
