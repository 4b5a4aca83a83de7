"""Levenberg-Marquardt in trust-region form, with bounds.

Optimistix's `LevenbergMarquardt` has no bounds and damps every parameter alike, whatever
its unit. A change of variables could supply both, but could neither start nor end on a bound.

Lengths are measured by their effect on the residuals, so no unit or offset enters.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._precision import epsilon, half_digits
from dqme.fitting.jacobian import with_jacobian
from dqme.fitting.linear import column_norms, or_one
from dqme.fitting.problem import Residuals
from dqme.fitting.step import boxed_step
from dqme.linalg.bounds import Bounds

# A rate or an amplitude of exactly zero is often a saddle with no way back. So a step covers
# only part of the distance to a bound, until several in a row have asked for all of it.
_APPROACH = 0.9
_APPROACHES_BEFORE_LANDING = 2

# Where no step helps any more, the point is a minimum if no parameter is further than this
# many standard errors from its own.
_STALLED_TOLERANCE = 0.02


class State(eqx.Module):
    """What is known at the best point so far, and the point to try next."""

    point: Array
    residuals: Array
    jacobian: Array
    scale: Array
    radius: Array
    trial: Array
    approaches: Array
    steps: Array  # -1 until the start has been evaluated
    converged: Array
    finished: Array

    def sum_of_squares(self) -> Array:
        """Return χ² at the best point."""
        return jnp.sum(self.residuals**2, axis=-1)


def initial_states(starts: Array, size: int) -> State:
    """Return a stack of searches that have not begun, for `size` residuals."""
    count, free = starts.shape

    def zeros(*shape: int, dtype: Any = starts.dtype) -> Any:
        return np.zeros((count, *shape), dtype)

    return State(
        point=starts,
        residuals=zeros(size),
        jacobian=zeros(size, free),
        scale=zeros(free),
        radius=zeros(),
        trial=starts,
        approaches=zeros(free, dtype=np.int32),
        steps=zeros(dtype=np.int32) - 1,
        converged=zeros(dtype=bool),
        finished=zeros(dtype=bool),
    )


class LevenbergMarquardt(eqx.Module):
    """Minimises a sum of squares within bounds.

    The start is evaluated as the first step, so that the Jacobian is compiled only once.
    `tolerance` is in standard errors, and `data_norm` sets the rounding error of the residuals.
    """

    bounds: Bounds
    data_norm: Array
    tolerance: Array
    max_steps: Array

    def run(self, residuals: Residuals, states: State) -> State:
        """Take each of a stack of searches on, until it ends or has taken `max_steps` in all."""

        def step(state: State) -> State:
            found = with_jacobian(residuals, state.trial, self.bounds)
            return self._choose_trial(self._judge_trial(state, *found))

        def search(state: State) -> State:
            return jax.lax.while_loop(
                lambda s: ~s.finished & (s.steps < self.max_steps), step, state
            )

        if len(states.point) > 1:
            return jax.vmap(search)(states)
        return jax.tree.map(lambda x: x[None], search(jax.tree.map(lambda x: x[0], states)))

    def _judge_trial(self, state: State, residuals: Array, jacobian: Array) -> State:
        """Move to the trial point if it is better, and adapt the radius to how well it did."""
        first, step = state.steps < 0, state.trial - state.point
        change = state.jacobian @ step
        # Differences of squares, factored so that a small fall survives beside a large χ².
        predicted = -change @ (2 * state.residuals + change)
        achieved = (state.residuals - residuals) @ (state.residuals + residuals)
        misfit, norms = jnp.linalg.norm(residuals), column_norms(jacobian)
        usable = jnp.isfinite(misfit) & jnp.isfinite(norms).all()
        gain = jnp.where(usable & (predicted > 0), achieved / or_one(predicted), -1)

        length = jnp.linalg.norm(state.scale * step)
        radius = jnp.where(gain > 0.75, jnp.maximum(state.radius, 3 * length), state.radius)
        radius = jnp.where(gain > 0.25, radius, jnp.minimum(state.radius, length) / 3)
        # The first step may change the model by as much as its misfit, or as its own size.
        size = jnp.linalg.norm(norms * state.trial)
        first_radius = jnp.where(size > epsilon() * misfit, jnp.minimum(size, misfit), misfit)

        # Remembering a column's largest norm keeps a parameter whose effect fades from running
        # away. The memory shrinks with the misfit, or a start far too large would freeze it.
        memory = state.scale * misfit / or_one(jnp.linalg.norm(state.residuals))
        moved = (state.trial, residuals, jacobian, jnp.maximum(norms, memory))
        stayed = (state.point, state.residuals, state.jacobian, state.scale)
        accept = (gain > 1e-4) | first
        point, residuals, jacobian, scale = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old), moved, stayed
        )
        return dataclasses.replace(
            state,
            point=point,
            residuals=residuals,
            jacobian=jacobian,
            scale=scale,
            radius=jnp.where(first, first_radius, radius),
            approaches=jnp.where(accept, state.approaches, 0),
            steps=state.steps + 1,
            finished=first & ~usable,
        )

    def _choose_trial(self, state: State) -> State:
        """Propose the next point, and decide whether there is any need for it."""
        point, scale = state.point, or_one(state.scale)
        gradient = state.residuals @ state.jacobian / scale
        active = self.bounds.active(point, gradient)
        landing = state.approaches >= _APPROACHES_BEFORE_LANDING
        below, above = (self.bounds.lower - point) * scale, (self.bounds.upper - point) * scale
        reach = jnp.where(landing, 1, _APPROACH)
        lower, upper = reach * below, reach * above
        step, predicted = boxed_step(
            state.jacobian / scale, state.residuals, state.radius, active, lower, upper
        )
        trial = self.bounds.clip(point + step / scale)
        trial = jnp.where(landing & (step <= lower), self.bounds.lower, trial)
        trial = jnp.where(landing & (step >= upper), self.bounds.upper, trial)

        noise = jnp.sqrt(jnp.mean(state.residuals**2))
        size = jnp.linalg.norm(state.scale * point)
        rounding = epsilon() * (self.data_norm + size)
        at_minimum = jnp.sqrt(predicted) <= self.tolerance * noise + rounding
        # Gauss-Newton never arrives where the model is noisy, or flat as b² is at b = 0. Then
        # the radius collapses, as it also does against a wall of NaN: the slope tells which.
        stalled = state.radius <= self.tolerance * jnp.minimum(noise, size) / 100 + rounding / 10
        room = jnp.where(gradient > 0, -below, above)
        slope = jnp.minimum(jnp.abs(gradient), jnp.sqrt(jnp.abs(gradient) * room))
        allowed = _STALLED_TOLERANCE * noise + half_digits() * self.data_norm + rounding
        stationary = jnp.all((gradient == 0) | (slope <= allowed))
        return dataclasses.replace(
            state,
            trial=trial,
            approaches=jnp.where((step <= lower) | (step >= upper), state.approaches + 1, 0),
            converged=~state.finished & (at_minimum | (stalled & stationary)),
            finished=state.finished | at_minimum | stalled,
        )
