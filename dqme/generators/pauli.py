"""The Pauli master equation, which is also classical kinetics."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dqme._checks import as_real
from dqme.generators.explicit import Explicit
from dqme.generators.spaces import Populations, Space
from dqme.operators.driven import Driven, at
from dqme.operators.sparse import Sparse, arrives_sparse, as_sparse, assemble, diagonal_matrix
from dqme.signals.base import is_complex


class Pauli(Explicit):
    r"""Rate equations for populations: $\dot p_a = \sum_b (W_{ab} p_b - W_{ba} p_a)$.

    Args:
        rates: $W$, where `rates[a, b]` is the rate from `b` to `a`. The diagonal has no effect.
            It may be sparse, or driven, as in `constant + signal * matrix`.

    >>> print(dqme.steady_state(dqme.Pauli([[0, 1], [3, 0]])))
    [0.25 0.75]
    """

    rates: Array | Sparse | Driven

    def __init__(self, rates: Float[ArrayLike, "d d"] | Sparse | Driven):
        if not isinstance(rates, Driven):
            self.rates = _as_rates(rates)
        elif any(map(is_complex, rates.signals)):
            raise ValueError("rates holds a complex signal, but must be real. Pass signal.real.")
        else:
            self.rates = rates.map(_as_rates)
        if self.rates.shape[0] != self.rates.shape[1]:
            raise ValueError(f"rates has shape {self.rates.shape}, but must be a square matrix.")

    @property
    def space(self) -> Space:
        return Populations(self.rates.shape[-1])

    def operator(self, t: Array) -> Any:
        rates, size = at(self.rates, t), self.space.size
        if isinstance(rates, Sparse):
            rows, columns, values = rates.entries
            kept = np.flatnonzero(rows != columns)
            between = assemble(size, rows[kept], columns[kept], values[kept])
            return between - diagonal_matrix(jnp.ones(size) @ between)
        gains = jnp.where(jnp.eye(size, dtype=bool), 0, rates)
        return gains - jnp.diag(gains.sum(axis=0))


def _as_rates(value: Any) -> Any:
    if not arrives_sparse(value):
        return as_real(value, "rates", 2)
    rates = as_sparse(value, "rates")
    return Sparse(as_real(rates.values, "rates"), rates.pattern)
