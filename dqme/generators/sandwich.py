"""The form dρ/dt = K ρ + ρ K† + Σ A ρ B† that Lindblad and Redfield equations share."""

import abc

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dqme.generators.base import Generator
from dqme.generators.spaces import DensityMatrices, Space
from dqme.linalg.basics import adjoint, diagonal, spectral_bound
from dqme.linalg.products.congruence import both_sides, sandwiched


class Factors(Generator):
    """K, of shape (d, d), and the stacks of A and of B, of shape (m, d, d)."""

    k: Array
    a: Array
    b: Array

    @property
    def space(self) -> Space:
        return DensityMatrices(self.k.shape[-1])

    def apply(self, t: Array, state: Array) -> Array:
        jumps = jnp.einsum("mik,mjk->ij", self.a @ state, self.b.conj())
        return self.k @ state + state @ adjoint(self.k) + jumps

    def apply_coordinates(self, t: Array, x: Array) -> Array:
        x = x.reshape(self.k.shape)
        return (both_sides(x, self.k) + sandwiched(x, self.a, self.b)).reshape(-1)

    def drift(self) -> Array:
        return self.k

    def build_matrix(self, t: Array) -> Array:
        # Products, since XLA would compile a Kronecker sum anew into every kernel that reads it.
        # The jumps have their own, so that a large energy cancels before a slow rate is added.
        one = np.eye(len(self.k), dtype=self.k.dtype)
        sides = jnp.stack([self.k, one])
        total = jnp.einsum("mjl,mik->jilk", sides[::-1].conj(), sides)
        if len(self.a):
            total += jnp.einsum("mjl,mik->jilk", self.b.conj(), self.a)
        return total.reshape(one.size, one.size)

    def norm_bound(self, t: Array) -> Array:
        # A common energy cancels between K ρ and ρ K†.
        energies = diagonal(self.k).imag
        centred = self.k - 0.5j * (energies.max() + energies.min()) * jnp.eye(len(self.k))
        return 2 * spectral_bound(centred) + jnp.sum(
            spectral_bound(self.a) * spectral_bound(self.b)
        )


class Sandwich(Generator):
    """An equation that is given by its `Factors` at each time."""

    @abc.abstractmethod
    def frozen(self, t: ArrayLike) -> Generator:
        """Return the `Factors` at time `t`, or another constant generator."""

    def apply(self, t: Array, state: Array) -> Array:
        return self.frozen(t).apply(t, state)

    def apply_coordinates(self, t: Array, x: Array) -> Array:
        return self.frozen(t).apply_coordinates(t, x)

    def build_matrix(self, t: Array) -> Array:
        return self.frozen(t).build_matrix(t)

    def norm_bound(self, t: Array) -> Array:
        return self.frozen(t).norm_bound(t)

    def drift(self) -> Array:
        return self.frozen(0.0).drift()
