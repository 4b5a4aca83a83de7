"""A batch of trajectories across one segment: drift to the threshold, jump, and go on.

Derivatives hold each jump's channel and fraction of the segment fixed. A ket is only ever divided
by a constant, so its ‖ψ‖² varies as the probability of its path does: the likelihood ratio.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, first_failure, unless
from dqme._precision import real_dtype
from dqme.jumps.stepper import Stepper, Walkers, locate
from dqme.jumps.unravelling import norms_squared, to_kets, to_rows
from dqme.linalg.basics import abs_squared
from dqme.linalg.loops import batch_any, bounded_while

# Few trajectories are still at work late in a segment, so a step takes this share of the batch,
_SHARE = 8
# unless that is fewer numbers than this, where the overhead of each operation is the cost.
_LEAST_NUMBERS = 512
_LEVELS = 4


class Record(NamedTuple):
    """The times and channels of the jumps, shape (trajectories, capacity)."""

    times: Array
    channels: Array


class Walk(NamedTuple):
    """A batch of trajectories so far."""

    walkers: Walkers
    record: Record
    status: Array


def set_out(row: Array, index: Array, key: Array, capacity: int, status: Array) -> Walk:
    """Return the trajectories of these numbers, all in the state `row`."""
    none, zero = jnp.zeros_like(index), jnp.zeros(len(index))
    rows, threshold = jnp.tile(row, (len(index), 1)), _draw(key, index, none)[0]
    shape = (len(index), capacity)
    record = Record(jnp.full(shape, jnp.nan, real_dtype()), jnp.full(shape, -1, jnp.int32))
    return Walk(Walkers(rows, threshold, zero, zero + jnp.inf, none, none, index), record, status)


def cross(
    stepper: Stepper, walk: Walk, wanted: Array, key: Array, max_steps: int, differentiable: bool
) -> Walk:
    """Take the `wanted` trajectories to the end of the stepper's segment."""
    size, numbers = walk.walkers.rows.shape
    width = min(size, max(math.ceil(size / _SHARE), _LEAST_NUMBERS // numbers))

    def busy(walk: Walk) -> Array:
        return (walk.walkers.remaining > 0) & (walk.status == Status.SUCCESS)

    def advance(walk: Walk) -> Walk:
        # A spare place in the step repeats the last trajectory, and its result is dropped.
        chosen = jnp.nonzero(busy(walk), size=width, fill_value=size)[0]
        before = jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), walk.walkers)
        after, channels, status = _step(stepper, before, key)
        walkers = jax.tree.map(lambda x, y: x.at[chosen].set(y, mode="drop"), walk.walkers, after)
        record = walk.record
        if record.times.size:
            slots = jnp.where(after.jumps > before.jumps, chosen, size), before.jumps
            entries = Record(stepper.time(after.remaining), channels)
            record = jax.tree.map(lambda x, y: x.at[slots].set(y, mode="drop"), record, entries)
        spent = jnp.any((walkers.attempts >= max_steps) & (walkers.remaining > 0))
        status = jnp.where(
            chosen[0] < size, first_failure(status, unless(~spent, Status.STEP_LIMIT)), 0
        )
        return Walk(walkers, record, first_failure(walk.status, status))

    fresh = walk.walkers._replace(
        remaining=wanted.astype(real_dtype()), attempts=jnp.zeros_like(walk.walkers.attempts)
    )
    walk = walk._replace(walkers=stepper.shortcut(fresh))
    if not differentiable:
        return jax.lax.while_loop(lambda walk: batch_any(busy(walk).any()), advance, walk)
    rounds = max_steps * (math.ceil(size / width) + 1)
    levels = (math.ceil(rounds ** (1 / _LEVELS)),) * _LEVELS
    return bounded_while(lambda walk: busy(walk).any(), advance, walk, levels)


def _step(stepper: Stepper, walkers: Walkers, key: Array) -> tuple[Walkers, Array, Array]:
    """Return the walkers after one step, the channels of those that jumped, and a `Status`."""
    walkers, span, end, curve, status = stepper.stride(walkers)
    status = first_failure(
        status, unless(jnp.isfinite(norms_squared(end)).all(), Status.NOT_FINITE)
    )
    crossed = (norms_squared(end) < walkers.threshold) & (span > 0)
    walkers = walkers._replace(rows=end, attempts=walkers.attempts + 1)

    def drift_on() -> tuple[Walkers, Array]:
        return walkers._replace(remaining=walkers.remaining - span), jnp.zeros_like(walkers.jumps)

    def stop_and_jump() -> tuple[Walkers, Array]:
        s = locate(curve, walkers.threshold, crossed)
        rows = jnp.where(crossed[:, None], curve(s), end)
        stopped = walkers._replace(rows=rows, remaining=walkers.remaining - s * span)
        return _jump(stepper, stopped, crossed, key)

    if stepper.model.jumps:
        after, channels = jax.lax.cond(batch_any(crossed.any()), stop_and_jump, drift_on)
    else:
        after, channels = drift_on()
    return after, channels, status


def _jump(stepper: Stepper, walkers: Walkers, crossed: Array, key: Array) -> tuple[Walkers, Array]:
    times = stepper.time(walkers.remaining)
    candidates = jax.vmap(stepper.model.jumped)(times, to_kets(walkers.rows))
    # The probability of a jump is per fraction of the segment, hence the length.
    rates = jax.vmap(stepper.model.rates_at)(times) * stepper.length
    weights = jax.lax.stop_gradient(jnp.maximum(rates, 0) * abs_squared(candidates).sum(axis=2))
    totals = jnp.cumsum(weights, axis=1)
    threshold, choice = _draw(key, walkers.number, walkers.jumps + 1)
    channels = jnp.argmax((totals >= choice[:, None] * totals[:, -1:]) & (weights > 0), axis=1)
    picked = jnp.arange(len(channels)), channels
    jumps = crossed & (totals[:, -1] > 0)
    factor = jnp.sqrt(jnp.where(jumps, rates[picked], 1) / jnp.where(jumps, weights[picked], 1))
    rows = jnp.where(jumps[:, None], factor[:, None] * to_rows(candidates[picked]), walkers.rows)
    # With no channel open, only rounding has lowered the norm, and the threshold follows it.
    kept = jnp.where(crossed, threshold * walkers.threshold, walkers.threshold)
    walkers = walkers._replace(
        rows=rows, threshold=jnp.where(jumps, threshold, kept), jumps=walkers.jumps + jumps
    )
    return walkers, channels.astype(jnp.int32)


def _draw(key: Array, index: Array, jumps: Array) -> Array:
    """Return two numbers in (0, 1] for each trajectory, which depend on nothing but these."""

    def one(index: Array, jumps: Array) -> Array:
        own = jax.random.fold_in(jax.random.fold_in(key, index), jumps)
        return 1 - jax.random.uniform(own, (2,), real_dtype())

    return jax.vmap(one, out_axes=1)(index, jumps)
