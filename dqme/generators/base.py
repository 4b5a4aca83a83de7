"""The interface between equations and solvers, and the sum of two equations."""

import abc
import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from dqme._checks import as_real
from dqme._closure import Extensible
from dqme._compile import kernel
from dqme._failure import Status, is_traced, nan_unless, raise_on_failure
from dqme._limits import MAX_BYTES, check_dense_size
from dqme._precision import epsilon
from dqme._printing import Printable
from dqme.generators.hamiltonians import is_hermitian_at
from dqme.generators.spaces import Space
from dqme.linalg.basics import magnitude, spectral_bound
from dqme.linalg.exponentials.squaring import Restore
from dqme.operators.convert import as_state
from dqme.signals.base import Elementary, Signal
from dqme.signals.pieces import find


class Generator(Printable, Extensible):
    """An equation of motion. Call it for the derivative of a state, and add two with `+`.

    A new equation defines `space` and `build_matrix`, and then works with every solver. With
    `apply` and `norm_bound` as well, it works without its matrix.
    """

    @property
    @abc.abstractmethod
    def space(self) -> Space:
        """The states that it acts on."""

    @abc.abstractmethod
    def build_matrix(self, t: Array) -> Array:
        """Return the matrix of the equation at time `t`, on stacked columns."""

    def apply(self, t: Array, state: Array) -> Array:
        """Return the derivative of `state`, which has the shape of the space."""
        return (self.build_matrix(t) @ state.T.reshape(-1)).reshape(state.shape).T

    def norm_bound(self, t: Array) -> Array:
        """Return an upper bound on the norm of the matrix."""
        return spectral_bound(self.build_matrix(t))

    def drift(self) -> Array:
        """Return the part of a constant equation that is cheap to invert, as a preconditioner.

        It is the K of K ρ + ρ K† for density matrices, and the matrix's diagonal otherwise.
        """
        return self.space.drift_of(self.build_matrix(jnp.zeros(())))

    def probe(self) -> Any:
        t, state = jnp.zeros(()), self.space.promote(jnp.zeros(self.space.shape))
        hints = {"build_matrix": (t,), "norm_bound": (t,), "drift": ()}
        results = [self.apply(t, state)]
        for name in filter(self.overrides, hints):
            with contextlib.suppress(NotImplementedError):
                results.append(getattr(self, name)(*hints[name]))
        return results

    def frozen(self, t: ArrayLike) -> "Generator":
        """Return a generator that is equal to this one at time `t`, and cheap to apply there."""
        return self

    def tabulated(self) -> "Generator":
        """Return an equal generator whose `coordinate_matrix` is cheap at many times."""
        return self

    def sized(self, dimension: int) -> "Generator":
        """Return the generator on `dimension` levels, if it has no size of its own."""
        return self

    @property
    def is_linear(self) -> bool:
        """Whether it is linear in the state."""
        return True

    @property
    def period(self) -> Array | None:
        """Its period, if it is periodic by construction."""
        return None

    @property
    def is_constant(self) -> bool:
        """Whether it is linear and holds no signal."""
        return self.is_linear and not find(self, Signal)

    @property
    def is_stepwise(self) -> bool:
        """Whether it is linear, and constant between the edges of its signals."""
        return self.is_linear and all(signal.is_stepwise for signal in find(self, Elementary))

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
        generator, state = self.with_state(rho, "rho")
        return _checked(*_apply(generator, as_real(t, "t", 0), state))

    def matrix(
        self, t: Float[ArrayLike, ""] = 0.0, *, max_bytes: float = MAX_BYTES
    ) -> Inexact[Array, "n n"]:
        """Return the Liouvillian at time `t`, which acts on `vec(rho)`, if it fits `max_bytes`."""
        self.check_dense(max_bytes)
        return _checked(*_build_matrix(self, as_real(t, "t", 0)))

    def __add__(self, other: "Generator") -> "Generator":
        if not isinstance(other, Generator):
            raise TypeError(
                f"A generator adds to another generator, not to {type(other).__name__}. "
                "Wrap a Hamiltonian as Lindblad(hamiltonian)."
            )
        left, right = self.sized(other.space.dimension), other.sized(self.space.dimension)
        ours, theirs = left.space, right.space
        if type(ours) is not type(theirs) or ours.shape != theirs.shape:
            raise ValueError(
                f"The left generator acts on {ours.noun} of shape {ours.shape}, but the right "
                f"one on {theirs.noun} of shape {theirs.shape}."
            )
        return Sum(left.terms + right.terms)

    def __radd__(self, other: Any) -> "Generator":
        # The built-in sum() starts from the integer 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def with_state(self, value: Any, name: str) -> tuple["Generator", Array]:
        """Return the generator, now of a known size, and a user's state for it, checked."""
        generator = self if self.space.dimension else self.sized(len(as_state(value, name)))
        return generator, generator.space.as_state(value, name)

    def check_linear(self) -> None:
        """Refuse if it has no matrix."""
        if not self.is_linear:
            raise ValueError(
                "A nonlinear generator has no matrix. It works with evolve(), by the default "
                "method or methods.ODE(), and with steady_state(generator, initial=...)."
            )

    def check_size(self, matrix: bool, max_bytes: float | None) -> None:
        """Refuse if its `matrix`, or else the states that a solver holds, are past the limit."""
        if matrix:
            alternative = (
                "These need no matrix: generator(t, rho); evolve(), steady_state() and spectra by "
                "default or with methods.Krylov(); eigenmodes() with a count; and trajectories()."
            )
            check_dense_size((self.space.size,) * 2, "The Liouvillian", alternative, max_bytes)
        else:
            alternative = "trajectories() needs only kets."
            check_dense_size((16, *self.space.shape), "The working states", alternative, max_bytes)

    def check_dense(self, max_bytes: float | None = None) -> None:
        """Refuse if there is no matrix, or if it would be past the limit on dense arrays."""
        self.check_linear()
        self.check_size(True, max_bytes)

    def coordinate_matrix(self, t: ArrayLike = 0.0) -> Array:
        """Return the matrix in the coordinates of the space."""
        return self.space.encode_map(self.build_matrix(jnp.asarray(t)), self.is_real)

    def apply_coordinates(self, t: Array, x: Array) -> Array:
        """Return the derivative of a vector of coordinates, real if `x` is."""
        change = self.space.encode(self.apply(t, self.space.decode(x)))
        return change if jnp.iscomplexobj(x) else change.real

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
    def period(self) -> Array | None:
        varying = [part for part in self.parts if not part.is_constant]
        return varying[0].period if len(varying) == 1 else None

    @property
    def is_linear(self) -> bool:
        return all(part.is_linear for part in self.parts)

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

    def coordinate_matrix(self, t: ArrayLike = 0.0) -> Array:
        return self._total(lambda part: part.coordinate_matrix(t))

    def apply_coordinates(self, t: Array, x: Array) -> Array:
        return self._total(lambda part: part.apply_coordinates(t, x))

    def drift(self) -> Array:
        return self._total(lambda part: part.drift())

    def norm_bound(self, t: Array) -> Array:
        return self._total(lambda part: part.norm_bound(t))

    def frozen(self, t: ArrayLike) -> Generator:
        return Sum(tuple(part.frozen(t) for part in self.parts))

    def sized(self, dimension: int) -> Generator:
        return Sum(tuple(part.sized(dimension) for part in self.parts))

    def _total(self, contribution: Callable[[Generator], Array]) -> Array:
        return functools.reduce(operator.add, map(contribution, self.parts))


@kernel
def _apply(generator: Generator, t: Array, state: Array) -> tuple[Array, Array]:
    hermitian = is_hermitian_at(generator, t)
    return nan_unless(hermitian, generator.apply(t, generator.space.promote(state))), hermitian


@kernel
def _build_matrix(generator: Generator, t: Array) -> tuple[Array, Array]:
    hermitian = is_hermitian_at(generator, t)
    return nan_unless(hermitian, generator.build_matrix(t)), hermitian


def _checked(result: Array, hermitian: Array) -> Array:
    if not is_traced(result, hermitian) and not hermitian:
        raise_on_failure(Status.NOT_HERMITIAN, result)
    return result
