"""What the walk asks of a way to advance kets between jumps."""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._precision import epsilon
from dqme.jumps.unravelling import Unravelling, norms_squared
from dqme.linalg.loops import batch_any

_MOST_ITERATIONS = 64


class Walkers(NamedTuple):
    """Trajectories on their way through a segment, one to a row."""

    rows: Array
    """The kets, whose norm has been falling since their last jump."""
    threshold: Array
    """The ‖ψ‖² at which each jumps next."""
    remaining: Array
    """The fraction of the segment that is still ahead."""
    step: Array
    """The duration of the next step, for a stepper that adapts it."""
    attempts: Array
    jumps: Array
    number: Array
    """The number of the trajectory, which with the key fixes its random numbers."""


class Curve(eqx.Module):
    """The kets along one step."""

    @abc.abstractmethod
    def __call__(self, s: Array) -> Array:
        """Return each row at its own fraction `s` of the step."""

    def while_searching(self, s: Array) -> Array:
        """Do the same, where there is no reverse mode."""
        return self(s)


class Polynomial(Curve):
    """Σ terms[k] sᵏ."""

    terms: Array

    def __call__(self, s: Array) -> Array:
        # Horner's rule would slice out each term, which reverse mode pads back to the size of all.
        powers = s ** jnp.arange(len(self.terms))[:, None]
        return jnp.einsum("kw,kwn->wn", powers, self.terms)

    def while_searching(self, s: Array) -> Array:
        return functools.reduce(lambda total, term: term + s[:, None] * total, self.terms[::-1])


class Stride(NamedTuple):
    """One step of each of the `walkers`, taken as if there were no jump."""

    walkers: Walkers
    span: Array
    """The fraction of the segment that it covers: zero if it was rejected."""
    end: Array
    curve: Curve
    status: Array


class Stepper(eqx.Module):
    """The drift over one segment.

    Positions are fractions of the segment and carry no derivative. The length enters as a factor
    of the drift, so derivatives with respect to times and edges are those of a smooth equation.
    """

    model: Unravelling
    start: Array
    length: Array

    @abc.abstractmethod
    def stride(self, walkers: Walkers) -> Stride:
        """Take one step, which passes neither the end of the segment nor more than one jump."""

    def shortcut(self, walkers: Walkers) -> Walkers:
        """Finish the walkers that can cross the whole segment at once."""
        return walkers

    def time(self, remaining: Array) -> Array:
        """Return the time at which this fraction of the segment is still ahead."""
        return self.start + (1 - remaining) * self.length


def locate(curve: Curve, threshold: Array, crossed: Array) -> Array:
    """Return the fraction of the step at which ‖ψ‖² is the threshold, and 1 unless `crossed`."""
    curve, threshold = jax.lax.stop_gradient((curve, threshold))

    # The logarithm is linear for a constant rate, where Newton's method takes one step.
    def excess(s: Array) -> Array:
        return jnp.log(norms_squared(curve.while_searching(s)) / threshold)

    def improve(carry: tuple) -> tuple:
        s, low, high, searching, count = carry
        value, slope = jax.jvp(excess, (s,), (jnp.ones_like(s),))
        low, high = jnp.where(value > 0, s, low), jnp.where(value > 0, high, s)
        newton, close = s - value / slope, jnp.abs(value) <= epsilon() ** 0.75
        fallback = jnp.where(close, s, (low + high) / 2)
        better = jnp.where((low <= newton) & (newton <= high), newton, fallback)
        return jnp.where(searching, better, s), low, high, searching & ~close, count + 1

    one = jnp.ones_like(threshold)
    return jax.lax.while_loop(
        lambda carry: batch_any(carry[3].any()) & (carry[4] < _MOST_ITERATIONS),
        improve,
        (jnp.where(crossed, one / 2, one), 0 * one, one, crossed, jnp.int32(0)),
    )[0]
