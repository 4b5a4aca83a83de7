"""All the trajectories, batch by batch and segment by segment."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, first_failure, unless
from dqme._precision import epsilon
from dqme.dynamics.expm import Expm
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.method import Method
from dqme.dynamics.ode import ODE
from dqme.dynamics.segments import schedule
from dqme.generators.base import Generator
from dqme.generators.observables import Observables
from dqme.jumps.boundaries import closed_channels, lend, sampled_rates
from dqme.jumps.ladder import Ladder
from dqme.jumps.moments import Moments, moments_of
from dqme.jumps.runge_kutta import RungeKutta
from dqme.jumps.series import MAX_STEPS, Series
from dqme.jumps.stepper import Stepper
from dqme.jumps.unravelling import Unravelling, norms_squared, to_kets, to_rows
from dqme.jumps.walk import Record, Walk, cross, set_out
from dqme.linalg.basics import magnitude
from dqme.signals.base import Signal
from dqme.signals.pieces import find, pinned, prepared

# A rate that is negative by less than this many roundings of the largest counts as zero.
RATE_ROUNDINGS = 16
# In one segment. Reverse mode pays for the steps that a loop might take, and long before this many
# jumps a derivative is lost in its noise.
_MOST_DIFFERENTIATED_JUMPS = 2**11


class Problem(NamedTuple):
    """The numbers of one call."""

    generator: Generator
    ket: Array
    """Normalised."""
    grid: TimeGrid
    observables: Observables | None
    method: Method
    key: Array


class Sizes(NamedTuple):
    """What fixes the shapes of one call."""

    trajectories: int
    batch: int
    capacity: int
    keep: bool


class Ensemble(NamedTuple):
    """What the trajectories leave behind."""

    moments: Moments
    """One row for each saved time."""
    states: Array | None
    unseen: Array
    """A zero for each saved time, whose derivative is NaN where the paths cannot show it."""
    record: Record
    jumps: Array
    status: Array


@eqx.filter_custom_jvp
def sample(problem: Problem, *, sizes: Sizes) -> Ensemble:
    """Run the trajectories, in loops that are fast but have no reverse mode."""
    return _run(problem, sizes, differentiable=False)


@sample.def_jvp
def _sample_jvp(primals: tuple, tangents: tuple, *, sizes: Sizes) -> tuple[Ensemble, Ensemble]:
    # Reverse mode would store the record with every state. It comes from a plain run instead,
    # which the compiler drops if nothing reads it.
    run = functools.partial(_run, sizes=sizes._replace(capacity=0), differentiable=True)
    with jax.default_matmul_precision("highest"):
        ensemble, slopes = eqx.filter_jvp(run, primals, tangents)
        if not sizes.capacity:
            return ensemble, slopes
        record = _run(jax.lax.stop_gradient(primals[0]), sizes, differentiable=False).record
    still: Any = Record(jnp.zeros_like(record.times), None)  # type: ignore[arg-type]
    return ensemble._replace(record=record), slopes._replace(record=still)


def _run(problem: Problem, sizes: Sizes, differentiable: bool) -> Ensemble:
    generator, ket, grid, observables, method, key = problem
    generator = prepared(generator)
    plan, model = schedule(generator, grid), Unravelling(generator)
    segments, saves = len(plan.lengths), len(grid.times)
    first = saves - len(plan.saves)
    # A segment that does not end at a saved time writes past the end, which is dropped.
    slots = jnp.full(segments, saves).at[plan.saves].set(jnp.arange(first, saves))

    rates = sampled_rates(model, plan)
    lowest = -RATE_ROUNDINGS * epsilon() * magnitude(rates).max(initial=0)
    negative = jnp.any((rates < lowest) & (plan.lengths > 0)[:, None, None])
    valid = unless(grid.is_valid(), Status.INVALID_INPUT)
    status = first_failure(valid, plan.status, unless(~negative, Status.NEGATIVE_RATE))

    loans, unseen = None, jnp.zeros(saves)
    if differentiable and model.jumps and segments:
        loans = lend(model, plan)
        marks = jnp.cumsum(loans.unseen + closed_channels(model, plan, rates))
        unseen, plan = unseen.at[first:].set(marks[plan.saves]), loans.stretched(plan)

    def stepper_on(i: Array | int) -> Stepper:
        segment = pinned(model, plan.pieces[i]), plan.starts[i], plan.lengths[i]
        if isinstance(method, ODE):
            return RungeKutta(*segment, method, grid.times[-1] - grid.start, lowest)
        return Ladder(*segment, len(ket)) if isinstance(method, Expm) else Series(*segment)

    alike = not find(generator, Signal) and grid.uniform and grid.t0 is None
    shared = stepper_on(0) if alike and segments else None
    max_steps = method.max_steps if isinstance(method, ODE) else MAX_STEPS
    if differentiable and isinstance(method, Expm):
        max_steps = _MOST_DIFFERENTIATED_JUMPS

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(walk: Walk, i: Array, wanted: Array) -> Walk:
        if loans is not None and segments > len(plan.saves):
            rows, host = walk.walkers.rows, pinned(model, plan.pieces[loans.hosts[i]])
            rows -= loans.amounts[i] * host.drift(plan.starts[i], rows)
            walk = walk._replace(walkers=walk.walkers._replace(rows=rows))
        if shared is None:
            stepper = stepper_on(i)
        else:
            stepper = eqx.tree_at(lambda s: s.start, shared, plan.starts[i])
        return cross(stepper, walk, wanted, key, max_steps, differentiable)

    def observe(rows: Array, wanted: Array) -> tuple[Moments, Array | None]:
        kets, norms = to_kets(rows), norms_squared(rows)
        values = kets.T[:0] if observables is None else observables.in_kets(kets.T)
        states = kets / jnp.sqrt(jax.lax.stop_gradient(norms))[:, None] if sizes.keep else None
        return moments_of(values, norms, wanted), states

    def follow(index: Array, status: Array) -> tuple[Walk, tuple[Moments, Array | None]]:
        wanted = index < sizes.trajectories

        def step(carry: tuple[Walk, Any], i: Array) -> tuple[tuple[Walk, Any], None]:
            walk = advance(carry[0], i, wanted)
            seen = observe(walk.walkers.rows, wanted)
            saved = jax.tree.map(lambda x, y: x.at[slots[i]].set(y, mode="drop"), carry[1], seen)
            return (walk, saved), None

        walk = set_out(to_rows(ket), index, key, sizes.capacity, status)
        initial = observe(walk.walkers.rows, wanted)
        carry = walk, jax.tree.map(lambda x: jnp.broadcast_to(x, (saves, *x.shape)), initial)
        return jax.lax.scan(step, carry, jnp.arange(segments))[0] if segments else carry

    def add_batch(carry: tuple[Moments, Array], index: Array) -> tuple[Any, Any]:
        walk, (moments, states) = follow(index, carry[1])
        finite = unless(jnp.isfinite(walk.walkers.rows).all(), Status.NOT_FINITE)
        states = None if states is None else states.swapaxes(0, 1)
        kept = states, walk.record, walk.walkers.jumps
        return (carry[0].merged(moments), first_failure(walk.status, finite)), kept

    batches = -(-sizes.trajectories // sizes.batch)
    indices = jnp.arange(batches * sizes.batch, dtype=jnp.int32).reshape(batches, -1)
    shapes = jax.eval_shape(observe, to_rows(ket)[None], jnp.ones(1, bool))[0]
    nothing = jax.tree.map(lambda x: jnp.zeros((saves, *x.shape), x.dtype), shapes)
    # With several batches, reverse mode runs each again, so that memory follows the batch.
    body: Any = jax.checkpoint(add_batch, prevent_cse=False) if batches > 1 else add_batch
    (moments, status), kept = jax.lax.scan(body, (nothing, status), indices)
    states, record, jumps = jax.tree.map(
        lambda x: x.reshape(indices.size, *x.shape[2:])[: sizes.trajectories], kept
    )
    return Ensemble(moments, states, unseen, record, jumps, status)
