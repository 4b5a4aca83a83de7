"""Signals given by a table of values."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from dqme._checks import as_array, as_real, check_sorted
from dqme._lengths import padded, rounded
from dqme.linalg.quadrature.splines import cubic_slopes, hermite
from dqme.signals.base import Elementary, Variation


def as_edges(value: Any, name: str, *, minimum: int, strictly: bool = False) -> Array:
    """Return at least `minimum` times in order. A solver checks the order of traced ones."""
    edges = as_real(value, name, 1)
    if len(edges) < minimum:
        raise ValueError(f"{name} has shape {edges.shape}, but must hold at least {minimum} times.")
    check_sorted(edges, name, strictly=strictly)
    return edges


def _as_values(value: Any, count: int, reason: str) -> Array:
    values = as_array(value, "values")
    if values.shape != (count,):
        raise ValueError(
            f"values has shape {values.shape}, but must have shape {(count,)}: {reason}."
        )
    return values


class _Table(Elementary):
    values: eqx.AbstractVar[Array]

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.values)

    @property
    def is_table(self) -> bool:
        return True


class PiecewiseConstant(_Table):
    """`values[i]` from `edges[i]` up to `edges[i + 1]`, and zero outside.

    >>> print(dqme.signals.PiecewiseConstant([0, 1, 3], [5, 7])([-1, 0, 1, 3]))
    [0. 5. 7. 0.]
    """

    edges: Array
    values: Array

    def __init__(self, edges: Float[ArrayLike, " n+1"], values: Inexact[ArrayLike, " n"]):
        self.edges = as_edges(edges, "edges", minimum=2)
        count = len(self.edges) - 1
        self.values = _as_values(values, count, f"one between each two of the {count + 1} edges")

    @property
    def is_stepwise(self) -> bool:
        return True

    @property
    def timing(self) -> tuple[Array, ...]:
        return (self.edges,)

    def rounded(self, cost: float) -> Elementary:
        spare = rounded(len(self.values), cost) - len(self.values)
        if not spare or type(self) is not PiecewiseConstant:
            return self
        edges = padded(self.edges, len(self.edges) + spare)
        return PiecewiseConstant(edges, padded(self.values, len(edges) - 1))

    def value_on(self, piece: Array, t: Array) -> Array:
        inside, i = _locate(piece, len(self.values))
        return jnp.where(inside, jnp.asarray(self.values)[i], 0)

    def variation_on(self, piece: Array) -> Variation:
        return Variation(jnp.inf, ~_locate(piece, len(self.values))[0])


class Interpolated(_Table):
    """The cubic spline through `values` at `times`, and zero outside.

    The ends are not-a-knot, as in SciPy's `CubicSpline`.

    >>> float(dqme.signals.Interpolated([0, 1, 2, 3], [0, 1, 8, 27])(1.5).round(9))
    3.375
    """

    times: Array
    values: Array

    def __init__(self, times: Float[ArrayLike, " n"], values: Inexact[ArrayLike, " n"]):
        self.times = as_edges(times, "times", minimum=2, strictly=True)
        self.values = _as_values(values, len(self.times), "one for each of the times")

    @property
    def timing(self) -> tuple[Array, ...]:
        return (self.times,)

    def prepared(self) -> Elementary:
        return _Spline(self.times, self.values, cubic_slopes(self.times, self.values))

    def value(self, t: Array) -> Array:
        # The last time belongs to the last interval, so that every given value is met.
        piece = jnp.searchsorted(self.times, t, side="right") - (t == self.times[-1])
        return self.value_on(piece, t)

    def value_on(self, piece: Array, t: Array) -> Array:
        return self.prepared().value_on(piece, t)

    def variation_on(self, piece: Array) -> Variation:
        return self.prepared().variation_on(piece)


class _Spline(_Table):
    times: Array
    values: Array
    slopes: Array

    @property
    def timing(self) -> tuple[Array, ...]:
        return (self.times,)

    def value_on(self, piece: Array, t: Array) -> Array:
        inside, i = _locate(piece, len(self.times) - 1)
        x, y, slopes = (
            jax.lax.dynamic_slice_in_dim(a, i, 2) for a in (self.times, self.values, self.slopes)
        )
        return jnp.where(inside, hermite(x, y, slopes, jnp.where(inside, t, self.times[0])), 0)

    def variation_on(self, piece: Array) -> Variation:
        inside, i = _locate(piece, len(self.times) - 1)
        start, end = jax.lax.dynamic_slice_in_dim(self.times, i, 2)
        return Variation(jnp.where(inside, end - start, jnp.inf), ~inside)


def _locate(piece: Array, intervals: int) -> tuple[Array, Array]:
    """Return whether a piece lies between the outer edges, and the nearest interval."""
    return (piece >= 1) & (piece <= intervals), jnp.clip(piece - 1, 0, intervals - 1)
