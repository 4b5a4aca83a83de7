"""Equations that are given by their matrix, dense or sparse."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dqme.generators.base import Generator
from dqme.generators.spaces import Space
from dqme.operators.sparse import dense, norm_bound


class Explicit(Generator):
    """An equation that defines `operator`, which stays sparse wherever it is only applied."""

    @abc.abstractmethod
    def operator(self, t: Array) -> Any:
        """Return the dense or sparse matrix at time `t`, on stacked columns."""

    def build_matrix(self, t: Array) -> Array:
        matrix = jnp.asarray(dense(self.operator(t)))
        return matrix.real if self.is_real else matrix + 0j

    def apply(self, t: Array, state: Array) -> Array:
        return (self.operator(t) @ state.T.reshape(-1)).reshape(state.shape).T

    def norm_bound(self, t: Array) -> Array:
        return norm_bound(self.operator(t))

    def drift(self) -> Array:
        return self.space.drift_of(self.operator(jnp.zeros(())))

    def frozen(self, t: ArrayLike) -> Generator:
        matrix = self.operator(jnp.asarray(t))
        return _Frozen(matrix, self.space, self.is_real, self.is_conservative)


class _Frozen(Explicit):
    fixed: Any
    states: Space = eqx.field(static=True)
    real: bool = eqx.field(static=True)
    conservative: bool = eqx.field(static=True)

    @property
    def space(self) -> Space:
        return self.states

    @property
    def is_real(self) -> bool:
        return self.real

    @property
    def is_conservative(self) -> bool:
        return self.conservative

    def operator(self, t: Array) -> Any:
        return self.fixed
