"""Steps by the Taylor series of the drift, which needs no matrix and is its own interpolant."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, unless
from dqme._precision import half_digits
from dqme.dynamics.series.polynomials import FIT_TOLERANCES, TIMESCALES, fit_signals
from dqme.dynamics.taylor import Taylor
from dqme.jumps.stepper import Stepper, Stride, Walkers
from dqme.jumps.unravelling import Unravelling
from dqme.linalg.basics import magnitude
from dqme.linalg.exponentials.taylor import Series
from dqme.linalg.exponentials.taylor_sums import (
    expand,
    longest_radians,
    order_for,
    sum_with_derivatives,
    summed,
)
from dqme.prepare.equation import FEWEST_STEPS

MAX_STEPS = 2**17


class TaylorSteps(Stepper):
    """For any drift. `limit` is the longest step that the signals allow."""

    limit: Array
    tolerance: float = eqx.field(static=True)

    def __init__(self, model: Unravelling, start: Array, length: Array, span: Array, by: Taylor):
        self.model, self.start, self.length = model, start, length
        self.tolerance = by.step_tolerance
        fewest = 1 if model.equation.has_timescale else FEWEST_STEPS
        self.limit = model.equation.longest_step(span, TIMESCALES, fewest)

    def stride(self, walkers: Walkers) -> Stride:
        longest = jnp.minimum(self.limit, longest_radians() / self._norms(walkers.remaining))
        span = self._trial(walkers, longest)
        series, s, ratio = self._series(walkers.remaining, span)
        terms, order, reach = expand(
            series, walkers.rows, self.model.norms, self.tolerance, ratio <= 1
        )

        # A series that has not converged at the end of its step is still good for a part of it.
        part = walkers.remaining - (walkers.remaining - jnp.minimum(reach, 1) * span)
        s *= jnp.where(reach < 1, part / span, 1)
        curve = functools.partial(summed, terms, series.degree, order)
        steady = self.model.equation.is_stepwise
        shortest = longest.min() if steady else self.limit
        status = unless(~(self.length > MAX_STEPS * shortest), Status.STEP_LIMIT)
        trial = Stride(walkers, part, curve(s), lambda share: curve(share * s), status)
        if steady:
            return trial
        ratio = jnp.where(jnp.isnan(reach + ratio), jnp.inf, ratio)
        return self._judged(trial, span, ratio, series.degree + 1)

    def retrace(self, rows: Array, remaining: Array, span: Array) -> Array:
        series, s, _ = self._series(remaining, span)
        # A derivative moves at the drift's norm and on the signals' timescale, also from rest.
        radians = magnitude(span * self.length) * (self._norms(remaining) + TIMESCALES / self.limit)
        lowest = order_for(radians.max(), half_digits())
        terms, order, _ = expand(series, rows, self.model.norms, self.tolerance, span > 0, lowest)
        return sum_with_derivatives(series, rows, s, terms, order)

    def _norms(self, remaining: Array) -> Array:
        steady = jnp.isinf(self.model.equation.timescale())
        return jax.vmap(self.model.rough_norm)(self.time(jnp.where(steady, 0.5, remaining)))

    def _series(self, remaining: Array, span: Array) -> tuple[Series, Array, Array]:
        """Return the series, the s at which each step ends, and the error ratio of its signals."""
        equation, width = self.model.equation, jax.lax.stop_gradient(span * self.length)
        # A step of no length still has derivatives, which a short unit keeps.
        norms = self._norms(remaining)
        unit = jnp.where(width > 0, width, 1e-3 / jnp.where(norms > 0, norms, 1))
        s = span * self.length / unit
        if equation.is_stepwise:
            return Series(equation.at(self.start + self.length / 2), None, unit[:, None]), s, 0 * s
        fit = jax.vmap(functools.partial(fit_signals, equation, self.start), out_axes=-1)
        polynomials, errors = fit((1 - remaining) * self.length, width)
        ratio = unit * (self.model.norms[1:] @ errors) / (FIT_TOLERANCES * self.tolerance)
        return Series(equation.operators, polynomials, unit[:, None]), s, ratio
