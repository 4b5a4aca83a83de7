"""Matrices that repeat one small block along their diagonal."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme.linalg.products.forms import Dense, Form, Transposed, Vectors


class Blocks(Form):
    """`count` copies of `block`, which act on a vector in one product of matrices."""

    block: Dense
    count: int = eqx.field(static=True)

    def __call__(self, xs: Vectors) -> Array:
        return self.block([self._split(x) for x in xs]).reshape(xs[0].shape)

    def transposed(self, size: int) -> Transposed:
        apply = self.block.transposed(size // self.count)
        return lambda y: [(j, x.reshape(y.shape)) for j, x in apply(self._split(y))]

    def spread(self, sizes: Array) -> Array:
        rows = self._split(sizes)
        return jnp.broadcast_to(rows.max(axis=1, keepdims=True), rows.shape).reshape(-1)

    def combined(self, weights: Array) -> Form:
        return dataclasses.replace(self, block=self.block.combined(weights))

    def tabulated(self) -> Dense:
        whole = jax.vmap(jnp.kron, (None, 0))(jnp.eye(self.count), self.block.transposes)
        return Dense(whole, self.block.owners)

    def _split(self, x: Array) -> Array:
        return x.reshape(-1, x.shape[-1] // self.count)
