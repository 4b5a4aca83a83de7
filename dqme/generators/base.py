"""The interface between equations and solvers, and the sum of two equations."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from dqme._checks import as_real
from dqme._compile import kernel
from dqme._limits import check_dense_size
from dqme._precision import epsilon
from dqme.generators.spaces import Space
from dqme.linalg.basics import magnitude
from dqme.linalg.exponential import Restore


class Generator(eqx.Module):
    """An equation of motion. Call it for the derivative of a state, and add two with `+`.

    A new equation defines `space`, `apply` and `build_matrix`, and then works with every solver.
    """

    @property
    @abc.abstractmethod
    def space(self) -> Space:
        """The states that it acts on."""

    @abc.abstractmethod
    def apply(self, t: Array, state: Array) -> Array:
        """Return the derivative of `state`, which has the shape of the space."""

    @abc.abstractmethod
    def build_matrix(self, t: Array) -> Array:
        """Return the matrix of `apply`, on stacked columns."""

    @property
    def is_real(self) -> bool:
        """Whether its form alone makes it real in the coordinates of its space."""
        return True

    @property
    def is_conservative(self) -> bool:
        """Whether its form alone makes it conserve the total probability."""
        return True

    @property
    def terms(self) -> tuple["Generator", ...]:
        """The generators that were added to make this one."""
        return (self,)

    def __call__(
        self, t: Float[ArrayLike, ""], rho: Inexact[ArrayLike, "..."]
    ) -> Inexact[Array, "..."]:
        r"""Return $d\rho/dt$ at time `t`, without forming the matrix."""
        return _apply(self, as_real(t, "t", 0), self.space.as_state(rho, "rho"))

    def matrix(self, t: Float[ArrayLike, ""] = 0.0) -> Inexact[Array, "n n"]:
        """Return the Liouvillian at time `t`, which acts on `vec(rho)`."""
        self.check_dense()
        return _build_matrix(self, as_real(t, "t", 0))

    def __add__(self, other: "Generator") -> "Generator":
        if not isinstance(other, Generator):
            raise TypeError(
                f"A generator adds to another generator, not to {type(other).__name__}. "
                "Wrap a Hamiltonian as Lindblad(hamiltonian)."
            )
        ours, theirs = self.space, other.space
        if type(ours) is not type(theirs) or ours.shape != theirs.shape:
            raise ValueError(
                f"The left generator acts on {ours.noun} of shape {ours.shape}, but the right "
                f"one on {theirs.noun} of shape {theirs.shape}."
            )
        return Sum(self.terms + other.terms)

    def __radd__(self, other: Any) -> "Generator":
        # The built-in sum() starts from the integer 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def check_dense(self) -> None:
        """Refuse if the matrix would be past the limit on dense arrays."""
        check_dense_size(
            (self.space.size,) * 2, "The Liouvillian", "generator(t, rho) applies it without one."
        )

    def coordinate_matrix(self, t: ArrayLike = 0.0) -> Array:
        """Return the matrix in the coordinates of the space."""
        self.check_dense()
        return self.space.encode_map(self.build_matrix(jnp.asarray(t)), self.is_real)

    def restorer(self, matrix: Array) -> Restore:
        """Return what keeps probability exact while the exponential of `matrix` is squared."""
        if self.is_conservative:
            return self.space.restore
        conserves = self.conserves(matrix)

        def restore(increment: Array) -> Array:
            # The value may conserve where the derivative does not, as with a counting field.
            correction = jax.lax.stop_gradient(self.space.restore(increment) - increment)
            return increment + jnp.where(conserves, correction, 0)

        return restore

    def conserves(self, matrix: Array) -> Array:
        """Return whether its coordinate matrix conserves probability, to within rounding."""
        leak = magnitude(self.space.trace @ matrix)
        size = magnitude(matrix).max(axis=0)
        return jnp.all(leak <= 8 * self.space.dimension * epsilon() * size)


class Sum(Generator):
    """Several equations that act together."""

    parts: tuple[Generator, ...]

    @property
    def space(self) -> Space:
        return self.parts[0].space

    @property
    def is_real(self) -> bool:
        return all(part.is_real for part in self.parts)

    @property
    def is_conservative(self) -> bool:
        return all(part.is_conservative for part in self.parts)

    @property
    def terms(self) -> tuple[Generator, ...]:
        return self.parts

    def apply(self, t: Array, state: Array) -> Array:
        return self._total(lambda part: part.apply(t, state))

    def build_matrix(self, t: Array) -> Array:
        return self._total(lambda part: part.build_matrix(t))

    def _total(self, contribution: Callable[[Generator], Array]) -> Array:
        return functools.reduce(operator.add, map(contribution, self.parts))


@kernel
def _apply(generator: Generator, t: Array, state: Array) -> Array:
    return generator.apply(t, generator.space.promote(state))


@kernel
def _build_matrix(generator: Generator, t: Array) -> Array:
    return generator.build_matrix(t)
