"""A generator whose matrices have been built ahead of a solver's loop."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dqme.generators.base import Generator, Sum
from dqme.generators.spaces import Space
from dqme.linalg.basics import magnitude, spectral_bound
from dqme.signals.base import Signal


class Affine(Generator):
    """The real coordinate matrix `matrices[0] + Σ signals[j](t) * matrices[j + 1]`."""

    signals: tuple[Signal, ...]
    matrices: Array
    norms: Array
    states: Space = eqx.field(static=True)

    def __init__(self, signals: list[Signal], matrices: list[Array], states: Space):
        self.signals, self.states = tuple(signals), states
        self.matrices = jnp.stack(matrices)
        self.norms = spectral_bound(self.matrices)

    @property
    def space(self) -> Space:
        return self.states

    def coordinate_matrix(self, t: ArrayLike = 0.0) -> Array:
        flat = self.matrices.reshape(len(self.matrices), -1)
        return (self._weights(t) @ flat).reshape(self.matrices.shape[1:])

    def build_matrix(self, t: Array) -> Array:
        return self.space.decode_map(self.coordinate_matrix(t))

    def norm_bound(self, t: Array) -> Array:
        return jnp.sum(magnitude(self._weights(t)) * self.norms)

    def _weights(self, t: ArrayLike) -> Array:
        return jnp.stack([1.0, *(signal.value(jnp.asarray(t)) for signal in self.signals)])


def ready_for_loop(generator: Generator, dense: bool) -> Generator:
    """Do once what does not depend on the time, for use with matrices (`dense`) or without."""

    def ready(term: Generator) -> Generator:
        if not term.is_constant:
            return term.tabulated() if dense else term
        if dense and term.is_real:
            return Affine([], [term.coordinate_matrix()], term.space)
        return term.frozen(0.0)

    terms = tuple(map(ready, generator.terms))
    return terms[0] if len(terms) == 1 else Sum(terms)
