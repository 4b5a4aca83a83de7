"""Signals on one step as polynomials, from their values at Chebyshev points."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._precision import epsilon, real_dtype
from dqme.linalg.basics import magnitude
from dqme.linalg.reductions import largest
from dqme.prepare import Equation

# The polynomials of a step may span this many of a signal's timescales.
TIMESCALES = 3
# Their error may be this many tolerances, since it oscillates and so mostly cancels.
FIT_TOLERANCES = 30
# So many more values on each step check a signal whose timescale is not known.
EXTRA_SAMPLES = 96


class Fit(NamedTuple):
    """For each signal, a polynomial from its highest power down, and how far it strays from it."""

    coefficients: Array
    errors: Array


def points() -> int:
    """Return the number of points. Powers magnify rounding by about 6 for each."""
    return 13 if real_dtype() == np.float64 else 7


@functools.cache
def _rule(count: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Return the points, and the maps from values to a Chebyshev series and on to powers.

    Last come the extra points, and the map from values to the polynomial there.
    """
    nodes = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * nodes - 1, count - 1))
    basis = (np.polynomial.Chebyshev.basis(m, domain=[0, 1]) for m in range(count))
    rows = [p.convert(kind=np.polynomial.Polynomial).coef for p in basis]
    to_powers = np.array([np.pad(row, (0, count - len(row)))[::-1] for row in rows])
    extra = (np.arange(EXTRA_SAMPLES) + 0.5) / EXTRA_SAMPLES
    to_extra = np.polynomial.chebyshev.chebvander(2 * extra - 1, count - 1) @ to_series
    arrays = nodes, to_series.T, to_powers, extra, to_extra.T
    return tuple(array.astype(dtype) for array in arrays)


def fit_signals(equation: Equation, start: Array, offset: Array, width: Array) -> Fit:
    """Return the signals at the times start + offset + width · s, for s from 0 to 1."""
    nodes, to_series, to_powers, extra, to_extra = _rule(points(), real_dtype())

    def sampled(s: np.ndarray) -> Array:
        times = start + (offset + width * s)
        return jnp.stack([jax.vmap(signal.value)(times) for signal in equation.signals])

    values = sampled(nodes)
    # Less the first value, so that a constant and its derivatives are exact.
    changes = values - values[:, :1]
    series = changes @ to_series

    # What rounding leaves in the values, and through the times. It would swamp the higher powers.
    shift = (magnitude(start) + magnitude(offset)) / jnp.where(width > 0, magnitude(width), jnp.inf)
    noise = epsilon() * (2 * magnitude(values) + shift * magnitude(changes)).max(axis=1)[:, None]
    is_noise = (magnitude(series) <= noise) & (np.arange(len(nodes)) > 1)
    series -= jax.lax.stop_gradient(jnp.where(is_noise, series, 0))

    # The first term left out, if they go on falling as the last ones do. At a jump they do not.
    sizes = jnp.maximum(magnitude(series[:, -4:]) - 4 * noise, 0)
    earlier, last = sizes[:, 0] + sizes[:, 1], sizes[:, 2] + sizes[:, 3]
    errors = last * jnp.where(last < earlier, last / earlier, 1)
    if not equation.has_timescale:
        missed = magnitude(sampled(extra) - values[:, :1] - changes @ to_extra) - 8 * noise
        errors = jnp.maximum(errors, largest(jnp.maximum(missed, 0), axis=1) / 4)
    return Fit(series @ to_powers + values[:, :1] * (np.arange(len(nodes))[::-1] == 0), errors)
