"""Steps by exponentials of the drift over the whole segment, its half, its quarter and so on.

A trajectory takes every rung that it survives, from the longest down, which is a bisection for
its next jump. The cost follows the number of jumps, and only the logarithm of the frequencies.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, nan_unless, unless
from dqme.jumps.stepper import Polynomial, Stepper, Stride, Walkers
from dqme.jumps.unravelling import Unravelling, norms_squared
from dqme.linalg.exponentials.squaring import count_doublings, doubled, restore_nothing
from dqme.linalg.loops import batch_max, run_if

RUNGS = 42
# Enough for 16 radians in a segment. The rest are passed over in one step where none exists.
_USUAL_RUNGS = 12
# The series of this degree is exact to double precision up to this norm.
_DEGREE = 5
_RADIUS = 2.0**-7


class Ladder(Stepper):
    """For a drift that is constant on the segment, and small enough to be a matrix."""

    finest: Array
    """The drift times the duration of the shortest rung."""
    rungs: Array
    """exp(2ʲ finest) − 1, up to j = top."""
    top: Array
    status: Array

    def __init__(self, model: Unravelling, start: Array, length: Array, dimension: int):
        self.model, self.start, self.length = model, start, length
        middle, identity = start + length / 2, jnp.eye(2 * dimension)
        ratio = jax.lax.stop_gradient(model.bound(middle) * length) / _RADIUS
        too_long = ratio >= 2.0 ** (RUNGS - 1)
        self.top = top = batch_max(count_doublings(jnp.where(too_long, 0, ratio))[0])
        self.status = unless(~too_long, Status.STEP_LIMIT)
        # No walker takes a rung of NaN, so each goes on to a stride, which reports the failure.
        duration = nan_unless(~too_long, length * jnp.ldexp(1.0, -top))
        self.finest = model.drift(middle, identity) * duration

        def climb(rung: Array, j: Array) -> tuple[Array, Array]:
            longer = jax.lax.cond(j < top, lambda e: doubled(e, restore_nothing), lambda e: e, rung)
            return longer, rung

        shortest = _terms(identity, self.finest, 1.0)[1:].sum(axis=0)
        self.rungs = jax.lax.scan(climb, shortest, jnp.arange(RUNGS))[1]

    def shortcut(self, walkers: Walkers) -> Walkers:
        return self._try(walkers, self.rungs[self.top], self.top)

    def stride(self, walkers: Walkers) -> Stride:
        def descend(now: Walkers, rung: tuple[Array, Array]) -> tuple[Walkers, None]:
            exists = rung[1] <= self.top
            return jax.lax.cond(exists, lambda: self._try(now, *rung), lambda: now), None

        def walk(now: Walkers, part: slice) -> Walkers:
            step = jax.checkpoint(descend, prevent_cse=False)
            return jax.lax.scan(
                step, now, (self.rungs[part], jnp.arange(RUNGS)[part]), reverse=True
            )[0]

        upper = functools.partial(walk, part=slice(_USUAL_RUNGS, None))
        walkers = run_if(self.top >= _USUAL_RUNGS, upper, lambda same: same, walkers)
        walkers = walk(walkers, slice(_USUAL_RUNGS))
        shortest = jnp.ldexp(1.0, -self.top)
        span = jnp.minimum(walkers.remaining, shortest)
        terms = _terms(walkers.rows, self.finest, (span / shortest)[:, None])
        return Stride(walkers, span, terms.sum(axis=0), Polynomial(terms), self.status)

    def _try(self, walkers: Walkers, rung: Array, j: Array) -> Walkers:
        span, rows = jnp.ldexp(1.0, j - self.top), walkers.rows + walkers.rows @ rung
        taken = (span <= walkers.remaining) & (norms_squared(rows) > walkers.threshold)
        return walkers._replace(
            rows=jnp.where(taken[:, None], rows, walkers.rows),
            remaining=walkers.remaining - jnp.where(taken, span, 0),
        )


def _terms(rows: Array, matrix: Array, scale: Array | float) -> Array:
    terms = [rows]
    for k in range(1, _DEGREE + 1):
        terms.append(terms[-1] @ matrix * (scale / k))
    return jnp.stack(terms)
