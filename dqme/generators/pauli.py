"""The Pauli master equation, which is also classical kinetics."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dqme._checks import as_real
from dqme.generators.base import Generator
from dqme.generators.spaces import Populations, Space
from dqme.operators.driven import Driven, at
from dqme.signals.base import is_complex


class Pauli(Generator):
    r"""Rate equations for populations: $\dot p_a = \sum_b (W_{ab} p_b - W_{ba} p_a)$.

    Args:
        rates: $W$, where `rates[a, b]` is the rate from `b` to `a`. The diagonal has no effect.
            It may be driven, as in `constant + signal * matrix`.

    >>> print(dqme.steady_state(dqme.Pauli([[0, 1], [3, 0]])))
    [0.25 0.75]
    """

    rates: Array | Driven

    def __init__(self, rates: Float[ArrayLike, "d d"] | Driven):
        if not isinstance(rates, Driven):
            self.rates = as_real(rates, "rates", 2)
        elif any(map(is_complex, rates.signals)):
            raise ValueError("rates holds a complex signal, but must be real. Pass signal.real.")
        else:
            self.rates = rates.map(lambda term: as_real(term, "rates"))
        if self.rates.shape[0] != self.rates.shape[1]:
            raise ValueError(f"rates has shape {self.rates.shape}, but must be a square matrix.")

    @property
    def space(self) -> Space:
        return Populations(self.rates.shape[-1])

    def build_matrix(self, t: Array) -> Array:
        gains = jnp.where(jnp.eye(self.space.size, dtype=bool), 0, at(self.rates, t))
        return gains - jnp.diag(gains.sum(axis=0))
