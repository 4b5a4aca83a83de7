"""The form dρ/dt = K ρ + ρ K† + Σ A ρ B† that Lindblad and Redfield equations share."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from dqme.generators.base import Generator
from dqme.linalg.basics import adjoint


class Factors(NamedTuple):
    """K, of shape (d, d), and the stacks of A and of B, of shape (m, d, d)."""

    k: Array
    a: Array
    b: Array

    def apply(self, rho: Array) -> Array:
        """Return K ρ + ρ K† + Σ A ρ B†, in O(m d³)."""
        jumps = jnp.einsum("mik,mjk->ij", self.a @ rho, self.b.conj())
        return self.k @ rho + rho @ adjoint(self.k) + jumps

    def matrix(self) -> Array:
        """Return the matrix of `apply` on stacked columns."""
        one = jnp.eye(len(self.k))
        jumps = jnp.einsum("mjl,mik->jilk", self.b.conj(), self.a).reshape(one.size, one.size)
        return jnp.kron(one, self.k) + jnp.kron(self.k.conj(), one) + jumps


class Sandwich(Generator):
    """An equation that is given by its `Factors`."""

    @abc.abstractmethod
    def factors(self, t: Array) -> Factors:
        """Return the factors at time `t`."""

    def apply(self, t: Array, state: Array) -> Array:
        return self.factors(t).apply(state)

    def build_matrix(self, t: Array) -> Array:
        return self.factors(t).matrix()
