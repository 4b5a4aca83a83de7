"""The Pauli master equation, which is also classical kinetics."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dqme._checks import as_real
from dqme.generators.base import Generator
from dqme.generators.spaces import Populations, Space


class Pauli(Generator):
    r"""Rate equations for populations: $\dot p_a = \sum_b (W_{ab} p_b - W_{ba} p_a)$.

    Args:
        rates: $W$, where `rates[a, b]` is the rate from `b` to `a`. The diagonal has no effect.

    >>> print(dqme.steady_state(dqme.Pauli([[0, 1], [3, 0]])))
    [0.25 0.75]
    """

    rates: Array

    def __init__(self, rates: Float[ArrayLike, "d d"]):
        self.rates = as_real(rates, "rates", 2)
        if self.rates.shape[0] != self.rates.shape[1]:
            raise ValueError(f"rates has shape {self.rates.shape}, but must be a square matrix.")

    @property
    def space(self) -> Space:
        return Populations(self.rates.shape[-1])

    def apply(self, t: Array, state: Array) -> Array:
        return self.build_matrix(t) @ state

    def build_matrix(self, t: Array) -> Array:
        gains = jnp.where(jnp.eye(self.space.size, dtype=bool), 0, self.rates)
        return gains - jnp.diag(gains.sum(axis=0))
