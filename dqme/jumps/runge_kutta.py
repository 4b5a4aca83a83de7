"""Adaptive explicit steps for smooth drives, with the tableau and interpolant of a Diffrax solver.

Each trajectory has its own time and step, so its path does not depend on the others in its batch.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._failure import Status, first_failure, unless
from dqme._precision import real_dtype
from dqme.dynamics.ode import ODE
from dqme.jumps.stepper import Curve, Stepper, Stride, Walkers
from dqme.linalg.basics import magnitude
from dqme.signals.pieces import timescale

# A varying generator takes at least this many steps over the whole span.
_FEWEST_STEPS = 32


class _Interpolant(Curve):
    before: Array
    after: Array
    stages: Array
    kind: Any = eqx.field(static=True)

    def __call__(self, s: Array) -> Array:
        def one(y0: Array, y1: Array, k: Array, s: Array) -> Array:
            return self.kind(t0=jnp.zeros(()), t1=jnp.ones(()), y0=y0, y1=y1, k=k).evaluate(s)

        return jax.vmap(one, (0, 0, 1, 0))(self.before, self.after, self.stages, s)


class RungeKutta(Stepper):
    """For any drift."""

    method: ODE
    duration: Array
    """The time from the initial state to the last saved one."""
    lowest_rate: Array
    """The most negative rate that is put down to rounding."""

    def stride(self, walkers: Walkers) -> Stride:
        solver: Any = self.method.solver
        order, tableau = solver.order(None), solver.tableau
        length = jax.lax.stop_gradient(self.length)
        step = jnp.minimum(walkers.step, self._longest(walkers, order))
        whole = step >= walkers.remaining * length
        span = jnp.where(whole, walkers.remaining, step / length)

        nodes, weights = _lower_triangle(tableau)
        times = self.time(walkers.remaining - nodes[:, None] * span)
        factor = (span * self.length)[:, None]

        def stage(stages: Array, row: tuple) -> tuple[Array, None]:
            i, t, weights = row
            slope = self.model.drift(t, walkers.rows + jnp.tensordot(weights, stages, 1))
            return stages.at[i].set(factor * slope), None

        empty = jnp.zeros((len(nodes), *walkers.rows.shape))
        stages = jax.lax.scan(stage, empty, (jnp.arange(len(nodes)), times, weights))[0]
        change, error = jnp.tensordot(np.stack([tableau.b_sol, tableau.b_error]), stages, 1)
        end = walkers.rows + change

        size = jnp.maximum(magnitude(walkers.rows), magnitude(end))
        allowed = self.method.atol * size.max(axis=1, keepdims=True) + self.method.rtol * size
        ratio = jnp.max(magnitude(error / allowed), axis=1)
        accept = ratio <= 1
        proposal = span * length * jnp.clip(0.85 * ratio ** (-1 / order), 0.1, 10)
        # A step cut short by the end of the segment says nothing against a longer one.
        proposal = jnp.where(accept & whole, jnp.maximum(proposal, walkers.step), proposal)

        negative = jax.vmap(self.model.rates_at)(times.ravel()) < self.lowest_rate
        status = first_failure(
            unless(~negative.any() | (length == 0), Status.NEGATIVE_RATE),
            unless(jnp.isfinite(ratio).all(), Status.NOT_FINITE),
        )
        return Stride(
            walkers._replace(step=proposal),
            jnp.where(accept, span, 0),
            jnp.where(accept[:, None], end, walkers.rows),
            _Interpolant(walkers.rows, end, stages, solver.interpolation_cls),
            status,
        )

    def _longest(self, walkers: Walkers, order: int) -> Array:
        """Return the longest step of each walker."""
        pace = timescale(self.model)
        longest = jnp.where(pace < jnp.inf, jnp.minimum(pace, self.duration / _FEWEST_STEPS), pace)
        if self.method.max_step is not None:
            longest = jnp.minimum(longest, self.method.max_step)
        # A ket at rest has no error to control, but its derivative moves at the drift's norm.
        norms = jax.vmap(self.model.bound)(self.time(walkers.remaining))
        return jax.lax.stop_gradient(jnp.minimum(longest, order / 8 / norms))


def _lower_triangle(tableau: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the node of each stage, and its weights for the earlier ones."""
    weights = np.zeros((len(tableau.b_sol),) * 2, real_dtype())
    for i, row in enumerate(tableau.a_lower, start=1):
        weights[i, :i] = row
    return np.r_[0, tableau.c].astype(real_dtype()), weights
