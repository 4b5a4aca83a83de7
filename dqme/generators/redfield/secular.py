"""A dissipator from which the terms that oscillate faster than a cutoff are dropped."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme.generators.base import Generator, Term
from dqme.generators.explicit import Matrix
from dqme.generators.sandwich import Factors
from dqme.generators.spaces import Space
from dqme.linalg.basics import adjoint, one

# The action costs more than a product with the matrix, which is built up to this size.
_LARGEST_MATRIX = 2500


class Secular(Generator):
    """The terms R_abcd of `factors` with |ω_ab − ω_cd| ≤ `cutoff`.

    `factors` is in the basis `vectors`, and `gaps[a, b]` is the frequency of that transition.
    """

    factors: Factors
    vectors: Array
    gaps: Array
    cutoff: Array

    @property
    def space(self) -> Space:
        return self.factors.space

    @property
    def reads_time(self) -> bool:
        return False

    def expand(self) -> list[Term]:
        if self.space.size > _LARGEST_MATRIX:
            return super().expand()
        return [Term(None, Matrix(self.build_matrix(jnp.zeros(())), one(), self.space))]

    def apply(self, t: Array, state: Array) -> Array:
        rho = adjoint(self.vectors) @ state @ self.vectors
        # One slab at a time, so that the four-index tensor is never held.
        row = jax.checkpoint(lambda a: jnp.sum(self._slab(a) * rho, axis=(1, 2)))
        k = self._kept_k()
        change = k @ rho + rho @ adjoint(k) + jax.lax.map(row, jnp.arange(len(rho)))
        return self.vectors @ change @ adjoint(self.vectors)

    def build_matrix(self, t: Array) -> Array:
        v, none = self.vectors, self.factors.a[:0]
        jumps = jax.vmap(self._slab)(jnp.arange(len(v)))
        jumps = jnp.einsum("ia,jb,abcd,kc,ld->jilk", v, v.conj(), jumps, v.conj(), v)
        losses = Factors(self.drift(), none, none).build_matrix(t)
        return losses + jumps.reshape(losses.shape)

    def norm_bound(self, t: Array) -> Array:
        # The bound holds for the sizes of the entries, so dropping some cannot break it.
        return self.factors.norm_bound(t)

    def drift(self) -> Array:
        return self.vectors @ self._kept_k() @ adjoint(self.vectors)

    def _kept_k(self) -> Array:
        return jnp.where(jnp.abs(self.gaps) <= self.cutoff, self.factors.k, 0)

    def _slab(self, a: Array) -> Array:
        """Return the kept part of Σ A_ac B*_bd, indexed [b, c, d]."""
        kept = jnp.abs(self.gaps[a][:, None, None] - self.gaps) <= self.cutoff
        return jnp.where(
            kept, jnp.einsum("mc,mbd->bcd", self.factors.a[:, a], self.factors.b.conj()), 0
        )
