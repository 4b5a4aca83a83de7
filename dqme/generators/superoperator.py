"""A Liouvillian that the user built."""

import math
from typing import Any

from jaxtyping import Array, ArrayLike, Complex

from dqme.generators.explicit import Explicit
from dqme.generators.spaces import DensityMatrices, Space
from dqme.operators.channels import as_superoperator
from dqme.operators.driven import Driven, at
from dqme.operators.sparse import Sparse


class Superoperator(Explicit):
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
        return DensityMatrices(math.isqrt(self.liouvillian.shape[-1]))

    @property
    def is_real(self) -> bool:
        return False

    @property
    def is_conservative(self) -> bool:
        return False

    def operator(self, t: Array) -> Any:
        return at(self.liouvillian, t)
