"""A Liouvillian that the user built."""

import math

from jaxtyping import Array, ArrayLike, Complex

from dqme.generators.base import Term
from dqme.generators.explicit import Expanded, Matrix
from dqme.generators.hamiltonians import real_terms
from dqme.generators.spaces import DensityMatrices, Space
from dqme.linalg.basics import one
from dqme.operators.channels import as_superoperator
from dqme.operators.driven import Driven
from dqme.operators.sparse import Sparse


class Superoperator(Expanded):
    r"""The equation $d\,\mathrm{vec}(\rho)/dt = M\,\mathrm{vec}(\rho)$, on stacked columns.

    Nothing is assumed of `matrix`: it need preserve neither the trace nor Hermiticity, so it may
    carry a counting field. It may be sparse, or driven.

    >>> loss = dqme.Superoperator(-0.5 * jnp.eye(4))
    >>> float(jnp.trace(loss(0.0, dqme.basis(2, 0))).real)
    -0.5
    """

    liouvillian: Array | Sparse | Driven

    def __init__(self, matrix: Complex[ArrayLike, "d*d d*d"] | Sparse | Driven):
        if isinstance(matrix, Driven):
            self.liouvillian = matrix.map(
                lambda term: as_superoperator(term, "matrix", structured=True)[0]
            )
        else:
            self.liouvillian = as_superoperator(matrix, "matrix", structured=True)[0]

    @property
    def space(self) -> Space:
        return DensityMatrices.of(math.isqrt(self.liouvillian.shape[-1]))

    def expand(self) -> list[Term]:
        return [Term(s, Matrix(op, one(), self.space)) for s, op in real_terms(self.liouvillian)]
