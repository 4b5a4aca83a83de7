"""The profile of a fit: its least sum of squares with one parameter held."""

import importlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from dqme.fitting.problem import Problem
from dqme.fitting.solver import LevenbergMarquardt
from dqme.fitting.uncertainty import Uncertainty
from dqme.linalg.backend import backend, each, iterate, select, while_loop
from dqme.linalg.bounds import Bounds

_MOST_FITS = 60
# An interval that has not closed at this many times its first guess is open.
_FARTHEST = 1e6


class _Bracket(NamedTuple):
    """Distances from the best value, with the signed root of the profile at each."""

    inside: Array
    root_inside: Array
    outside: Array
    root_outside: Array
    trial: Array
    start: Array
    fits: Array
    answer: Array


def _held(
    problem: Problem, uncertainty: Uncertainty, index: Array
) -> Callable[[Array, Array], tuple]:
    """Return a function from a value and a start to the rise of χ² there, and the best point."""
    xp, misfit, limits = backend(index), problem.misfit(), problem.parameters.bounds
    lowest = uncertainty.loss
    chosen = xp.arange(len(uncertainty.point)) == index

    def refit(value: Array, start: Array) -> tuple[Array, Array]:
        bounds = Bounds(*(xp.where(chosen, value, side) for side in (limits.lower, limits.upper)))
        end = LevenbergMarquardt(misfit, bounds, 3e-3, 200).run(bounds.clip(start))
        rise = (end.loss - lowest) / uncertainty.rise
        return xp.where(end.converged, rise, np.nan), end.point

    return refit


def profile_at(problem: Problem, uncertainty: Uncertainty, index: Array, values: Array) -> Array:
    """Return the rise of χ² at each value: NaN out of bounds, or where its fit did not converge."""
    refit, bounds = _held(problem, uncertainty, index), problem.parameters.bounds
    inside = (values >= bounds.lower[index]) & (values <= bounds.upper[index])
    xp, best = backend(index), uncertainty.point
    rises = each(lambda value: refit(value, best)[0], xp.where(inside, values, best[index]))
    return xp.where(inside, rises, np.nan)


def profile_interval(
    problem: Problem, uncertainty: Uncertainty, index: Array, confidence: Array
) -> Array:
    """Return the two values at which the profile crosses its threshold, or NaN if that fails."""
    xp, refit = backend(index), _held(problem, uncertainty, index)
    bounds, best = problem.parameters.bounds, uncertainty.point[index]
    target = _quantile(confidence, None if problem.knows_noise else uncertainty.freedom)
    error = uncertainty.errors[index]
    guess = xp.where(
        uncertainty.undetermined[index], xp.where(best != 0, xp.abs(best), 1) / 8, target * error
    )

    def one_side(sign: Array) -> Array:
        limit = xp.where(sign < 0, bounds.lower[index], bounds.upper[index])
        room = xp.abs(limit - best)

        def narrow(b: _Bracket) -> _Bracket:
            value = xp.where(b.trial >= room, limit, best + sign * b.trial)
            rise, point = refit(value, b.start)
            root = xp.sign(rise) * xp.sqrt(xp.abs(rise))
            below = root < target  # a fit that failed counts as outside, and is tried closer in
            new = (
                (b.trial, root, b.outside, b.root_outside),
                (b.inside, b.root_inside, b.trial, root),
            )
            inside, low, outside, high = select(below, *new)
            share = xp.clip(xp.nan_to_num((target - low) / (high - low), nan=0.5), 0.05, 0.95)
            further = inside * xp.minimum(target / xp.maximum(low, 0), 3)
            trial = xp.where(xp.isinf(outside), further, inside + share * (outside - inside))
            # The profile may also jump over the threshold, as at a = 0 for a model of a·b.
            met = (xp.abs(root - target) <= 1e-3 * target) | (below & (b.trial >= room))
            met |= (outside - inside <= 1e-4 * inside) & ~xp.isnan(high)
            answer = xp.where(inside > _FARTHEST * guess, sign * xp.inf, xp.nan)
            answer = xp.where(met, value, xp.where(xp.isinf(room), answer, xp.nan))
            # Below the fit's own minimum, the threshold means nothing.
            fits = xp.where(root < -0.1, _MOST_FITS, b.fits + 1)
            start = xp.where(below, point, b.start)
            answer = xp.where(root < -0.1, xp.nan, answer)
            return _Bracket(
                inside, low, outside, high, xp.minimum(trial, room), start, fits, answer
            )

        zero, inf, nan = (xp.full_like(best, x) for x in (0, xp.inf, xp.nan))
        first = _Bracket(
            zero, zero, inf, inf, xp.minimum(guess, room), uncertainty.point, xp.int32(0), nan
        )
        return while_loop(
            lambda b: xp.isnan(b.answer) & (b.fits < _MOST_FITS), narrow, first
        ).answer

    return each(one_side, xp.array([-1, 1], best.dtype))


def _quantile(confidence: Array, freedom: Array | None) -> Array:
    """Return the z within which a normal distribution, or Student's, has this probability."""
    xp = backend(confidence)
    # Imported late, since most fits never need it.
    special = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")
    if freedom is None:
        return special.ndtri((1 + confidence) / 2)

    def bisect(now: tuple[Array, Array]) -> tuple[Array, Array]:
        log_t, stride = now
        square = xp.exp(2 * log_t)
        enough = special.betainc(0.5, freedom / 2, square / (square + freedom)) > confidence
        return log_t + xp.where(enough, -stride, stride), stride / 2

    zero = xp.zeros_like(confidence)
    return xp.exp(iterate(bisect, (zero, zero + 16), 40)[0])
