"""The profile of a fit: its least sum of squares with one parameter held."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array

from dqme._compile import full_precision
from dqme.fitting.problem import Problem
from dqme.fitting.solver import LevenbergMarquardt, initial_states
from dqme.fitting.uncertainty import Uncertainty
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
    misfit, limits = problem.misfit(), problem.parameters.bounds
    lowest, chosen = (
        jnp.sum(misfit(uncertainty.point) ** 2),
        jnp.arange(len(uncertainty.point)) == index,
    )

    def refit(value: Array, start: Array) -> tuple[Array, Array]:
        bounds = Bounds(*(jnp.where(chosen, value, side) for side in (limits.lower, limits.upper)))
        solver = LevenbergMarquardt(bounds, misfit.data_norm(), jnp.asarray(3e-3), jnp.asarray(200))
        end = solver.run(misfit, initial_states(bounds.clip(start)[None], len(misfit.y)))
        rise = (end.sum_of_squares()[0] - lowest) / (uncertainty.variance * problem.loss.rise())
        return jnp.where(end.converged[0], rise, jnp.nan), end.point[0]

    return refit


@jax.jit
@full_precision
def profile_at(problem: Problem, uncertainty: Uncertainty, index: Array, values: Array) -> Array:
    """Return the rise of χ² at each value: NaN out of bounds, or where its fit did not converge."""
    refit, bounds = _held(problem, uncertainty, index), problem.parameters.bounds
    rises = jax.lax.map(lambda value: refit(value, uncertainty.point)[0], values)
    return jnp.where(
        (values >= bounds.lower[index]) & (values <= bounds.upper[index]), rises, jnp.nan
    )


@jax.jit
@full_precision
def profile_interval(
    problem: Problem, uncertainty: Uncertainty, index: Array, confidence: Array
) -> Array:
    """Return the two values at which the profile crosses its threshold, or NaN if that fails."""
    refit, bounds, best = (
        _held(problem, uncertainty, index),
        problem.parameters.bounds,
        uncertainty.point[index],
    )
    known = problem.knows_noise
    target = ndtri((1 + confidence) / 2) if known else _student(confidence, uncertainty.freedom)
    error = uncertainty.errors[index]
    guess = jnp.where(
        uncertainty.undetermined[index], jnp.where(best != 0, jnp.abs(best), 1) / 8, target * error
    )

    def one_side(side: tuple[Array, Array]) -> Array:
        sign, limit = side
        room = jnp.abs(limit - best)

        def narrow(b: _Bracket) -> _Bracket:
            value = jnp.where(b.trial >= room, limit, best + sign * b.trial)
            rise, point = refit(value, b.start)
            root = jnp.sign(rise) * jnp.sqrt(jnp.abs(rise))
            below = root < target  # a fit that failed counts as outside, and is tried closer in
            new = (
                (b.trial, root, b.outside, b.root_outside),
                (b.inside, b.root_inside, b.trial, root),
            )
            inside, low, outside, high = jax.tree.map(lambda *pair: jnp.where(below, *pair), *new)
            share = jnp.clip(jnp.nan_to_num((target - low) / (high - low), nan=0.5), 0.05, 0.95)
            further = inside * jnp.minimum(target / jnp.maximum(low, 0), 3)
            trial = jnp.where(jnp.isinf(outside), further, inside + share * (outside - inside))
            # The profile may also jump over the threshold, as at a = 0 for a model of a·b.
            met = (jnp.abs(root - target) <= 1e-3 * target) | (below & (b.trial >= room))
            met |= (outside - inside <= 1e-4 * inside) & ~jnp.isnan(high)
            answer = jnp.where(inside > _FARTHEST * guess, sign * jnp.inf, jnp.nan)
            answer = jnp.where(met, value, jnp.where(jnp.isinf(room), answer, jnp.nan))
            # Below the fit's own minimum, the threshold means nothing.
            fits = jnp.where(root < -0.1, _MOST_FITS, b.fits + 1)
            start = jnp.where(below, point, b.start)
            answer = jnp.where(root < -0.1, jnp.nan, answer)
            return _Bracket(
                inside, low, outside, high, jnp.minimum(trial, room), start, fits, answer
            )

        zero, inf, nan = (jnp.full_like(best, x) for x in (0, jnp.inf, jnp.nan))
        first = _Bracket(
            zero, zero, inf, inf, jnp.minimum(guess, room), uncertainty.point, jnp.int32(0), nan
        )
        return jax.lax.while_loop(
            lambda b: jnp.isnan(b.answer) & (b.fits < _MOST_FITS), narrow, first
        ).answer

    limits = jnp.stack([bounds.lower[index], bounds.upper[index]])
    return jax.lax.map(one_side, (jnp.array([-1.0, 1.0]), limits))


def _student(confidence: Array, freedom: Array) -> Array:
    """Return the t within which Student's distribution has this probability, by bisection."""

    def halve(i: Array, log_t: Array) -> Array:
        square = jnp.exp(2 * log_t)
        enough = betainc(0.5, freedom / 2, square / (square + freedom)) > confidence
        return log_t + jnp.where(enough, -16, 16) * 0.5**i

    return jnp.exp(jax.lax.fori_loop(0, 40, halve, jnp.zeros_like(confidence)))
