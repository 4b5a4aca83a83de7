"""What a signal is, and the algebra of signals."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from dqme._checks import as_array, as_real
from dqme._closure import Extensible
from dqme._compile import effort_by_size, kernel_with
from dqme._printing import Printable, describe
from dqme._struct import Struct
from dqme.operators.driven import modulate

# The timescale of a signal that varies at a rate that nobody has stated. It is finite, so that
# the signal is not taken for a constant, and too long to limit any step.
UNKNOWN_TIMESCALE = 1e30


class Variation(NamedTuple):
    """How a signal behaves between two edges."""

    timescale: ArrayLike
    """The longest step that cannot miss a feature. It is infinite where nothing changes."""
    vanishes: ArrayLike = False
    """Whether it is zero there whatever its parameters, which silences any other factor."""


Tones = list[tuple[Any, Any]]


class Signal(Printable, Extensible):
    """A real or complex function of time.

    Signals add, multiply and scale, and `signal * operator` is a driven operator.

    >>> burst = dqme.signals.Gaussian(2.0, 0.0, 1.0) * dqme.signals.Harmonic(1.0, 30.0) + 1
    >>> float(burst(0.0))
    3.0
    """

    # NumPy then leaves `array * signal` to the methods below.
    __array_ufunc__ = None

    @abc.abstractmethod
    def value(self, t: Array) -> Array:
        """Return the value at one time, unchecked."""

    @abc.abstractmethod
    def variation(self) -> Variation:
        """Return the variation on the piece to which a solver has pinned it."""

    def probe(self) -> Array:
        return self.value(jnp.zeros(()))

    @property
    def is_stepwise(self) -> bool:
        """Whether it is constant between its edges."""
        return False

    @property
    def is_complex(self) -> bool:
        """Whether its values are of a complex type."""
        return _has_complex_values(self)

    def by_real_parts(self) -> list[tuple["Signal", complex]]:
        """Return real signals, each with the factor 1 or ±i with which they add up to it."""
        return [(self.real, 1), (self.imag, 1j)] if self.is_complex else [(self, 1)]

    def tones(self) -> Tones:
        """Return frequencies ν and envelopes e, numbers or signals, whose Σ e exp(iνt) it is."""
        return [(0.0, self)]

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Inexact[Array, "*times"]:
        """Return the values at any array of times."""
        return _evaluate(self, as_real(t, "t"))

    def conj(self) -> "Signal":
        """Return the complex conjugate."""
        return _Part(self, jnp.conj)

    @property
    def real(self) -> "Signal":
        """The real part."""
        return _Part(self, jnp.real)

    @property
    def imag(self) -> "Signal":
        """The imaginary part."""
        return _Part(self, jnp.imag)

    def __add__(self, other: Any) -> "Signal":
        return _Sum(self, as_signal(other, "What is added to a signal"))

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, list | tuple) or getattr(other, "shape", ()) != ():
            return modulate(self, other)
        return _Product(self, as_signal(other, "The factor of a signal"))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Signal":
        return self * -1

    def __sub__(self, other: Any) -> "Signal":
        return self + -other

    def __rsub__(self, other: Any) -> "Signal":
        return -self + other

    def __truediv__(self, number: Any) -> "Signal":
        return self * (1 / number)


class Elementary(Signal):
    """A signal that is smooth between its m edges, on pieces numbered from 0 to m."""

    @property
    def is_table(self) -> bool:
        """Whether it is defined from its first edge to its last, and zero outside by convention."""
        return False

    @property
    def has_timescale(self) -> bool:
        """Whether it knows how short its features can be."""
        return True

    @property
    def can_rest(self) -> bool:
        """Whether it is constant on some piece."""
        return True

    @property
    def timing(self) -> tuple[Array, ...]:
        """The numbers that fix the edges."""
        return ()

    def find_edges(self) -> Array:
        """Return the edges, in order."""
        return jnp.concatenate([jnp.zeros(0), *self.timing])

    def prepared(self) -> "Elementary":
        """Return an equal signal in which whatever does not depend on the time is computed."""
        return self

    def rounded(self, cost: float) -> "Elementary":
        """Return an equal signal, perhaps with empty pieces of `cost` nanoseconds at its end."""
        return self

    @abc.abstractmethod
    def value_on(self, piece: Array, t: Array) -> Array:
        """Return the value on one piece, continued up to and including its edges."""

    @abc.abstractmethod
    def variation_on(self, piece: Array) -> Variation:
        """Return the variation on one piece."""

    def value(self, t: Array) -> Array:
        return self.value_on(jnp.searchsorted(self.find_edges(), t, side="right"), t)

    def variation(self) -> Variation:
        pieces = jnp.arange(len(self.find_edges()) + 1)
        return Variation(jnp.min(jax.vmap(self.variation_on)(pieces).timescale))


class Constant(Signal, Struct):
    """One number at all times."""

    number: Array

    @property
    def is_stepwise(self) -> bool:
        return True

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.number)

    def __repr__(self) -> str:
        return describe(self.number)

    def value(self, t: Array) -> Array:
        return jnp.asarray(self.number)

    def variation(self) -> Variation:
        return Variation(jnp.inf)

    def tones(self) -> Tones:
        return [(0.0, self.number)]


class _Part(Signal, Struct):
    whole: Signal
    take: Callable[[Array], Array] = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"{self.take.__name__}({self.whole!r})"

    @property
    def is_stepwise(self) -> bool:
        return self.whole.is_stepwise

    @property
    def is_complex(self) -> bool:
        return self.take is jnp.conj and self.whole.is_complex

    def by_real_parts(self) -> list[tuple[Signal, complex]]:
        if self.take is not jnp.conj:
            return [(self, 1)]
        return [(signal, unit.conjugate()) for signal, unit in self.whole.by_real_parts()]

    def value(self, t: Array) -> Array:
        return self.take(self.whole.value(t))

    def variation(self) -> Variation:
        return self.whole.variation()

    def tones(self) -> Tones:
        tones = self.whole.tones()
        shares: dict = {jnp.conj: (0, 1), jnp.real: (0.5, 0.5), jnp.imag: (-0.5j, 0.5j)}
        direct, mirrored = shares[self.take]
        conjugates = [(-frequency, mirrored * envelope.conj()) for frequency, envelope in tones]
        return conjugates + [
            (frequency, direct * envelope) for frequency, envelope in tones if direct
        ]


class _Pair(Signal, Struct):
    left: Signal
    right: Signal

    @property
    def is_stepwise(self) -> bool:
        return self.left.is_stepwise and self.right.is_stepwise

    @property
    def is_complex(self) -> bool:
        return self.left.is_complex or self.right.is_complex


class _Sum(_Pair):
    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"

    def value(self, t: Array) -> Array:
        return self.left.value(t) + self.right.value(t)

    def variation(self) -> Variation:
        a, b = self.left.variation(), self.right.variation()
        return Variation(
            jnp.minimum(a.timescale, b.timescale), jnp.logical_and(a.vanishes, b.vanishes)
        )

    def tones(self) -> Tones:
        return self.left.tones() + self.right.tones()


class _Product(_Pair):
    def __repr__(self) -> str:
        return f"{self.left!r} * {self.right!r}"

    def value(self, t: Array) -> Array:
        return self.left.value(t) * self.right.value(t)

    def variation(self) -> Variation:
        a, b = self.left.variation(), self.right.variation()
        vanishes = jnp.logical_or(a.vanishes, b.vanishes)
        # Frequencies add in a product.
        timescale = 1 / (1 / jnp.asarray(a.timescale) + 1 / jnp.asarray(b.timescale))
        return Variation(jnp.where(vanishes, jnp.inf, timescale), vanishes)

    def tones(self) -> Tones:
        return [(f + g, a * b) for f, a in self.left.tones() for g, b in self.right.tones()]


def as_number(value: Any, name: str) -> Array:
    """Return a single real or complex number."""
    if getattr(value, "shape", ()) == () and (number := as_array(value, name)).ndim == 0:
        return number
    raise ValueError(f"{name} must be a single number. For several, use jax.vmap.")


def as_signal(value: Any, name: str) -> Signal:
    """Return a signal as it is, and a number as a constant signal."""
    return value if isinstance(value, Signal) else Constant(as_number(value, name))


@kernel_with(effort_by_size)
def _has_complex_values(signal: Signal) -> bool:
    return jnp.iscomplexobj(signal.value(jnp.zeros(())))


@kernel_with(effort_by_size)
def _evaluate(signal: Signal, t: Array) -> Array:
    return jax.vmap(signal.value)(t.reshape(-1)).reshape(t.shape)
