"""Steps by the Taylor series of the drift, which needs no matrix and is its own interpolant."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._failure import Status, unless
from dqme._precision import epsilon
from dqme.jumps.stepper import Polynomial, Stepper, Stride, Walkers
from dqme.linalg.loops import batch_max

TERMS = 32
MAX_STEPS = 2**16


class Series(Stepper):
    """For a drift that is constant on the segment."""

    def stride(self, walkers: Walkers) -> Stride:
        middle = self.time(jnp.asarray(0.5))
        norm = jax.lax.stop_gradient(self.model.bound(middle) * self.length)
        steps = jnp.ceil(walkers.remaining * norm / min(4.7, -math.log(epsilon()) / 7))
        span = walkers.remaining / jnp.maximum(steps, 1)
        orders = np.arange(1, TERMS)
        reach = [(64 * epsilon() * math.factorial(k)) ** (1 / k) for k in orders.tolist()]
        # Three degrees at least, so that second derivatives are exact where the drift is zero.
        degree = batch_max(jnp.maximum(jnp.sum(span.max() * norm > np.array(reach)), 3))

        def following(term: Array, k: Array) -> Array:
            return self.model.drift(middle, term) * (span * self.length / k)[:, None]

        def extend(term: Array, k: Array) -> tuple[Array, Array]:
            return jax.lax.cond(k < degree + 1, following, lambda x, _: 0 * x, term, k), term

        step = jax.checkpoint(extend, prevent_cse=False)
        terms = jax.lax.scan(step, walkers.rows, jnp.arange(1, TERMS + 1))[1]
        status = unless(~(steps.max() > MAX_STEPS), Status.STEP_LIMIT)
        return Stride(walkers, span, terms.sum(axis=0), Polynomial(terms), status)
