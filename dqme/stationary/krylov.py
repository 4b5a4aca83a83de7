"""Steady states, spectra and slow modes without the generator's matrix."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, first_failure, unless
from dqme._precision import complex_dtype, epsilon
from dqme.linalg.basics import magnitude, probes
from dqme.linalg.eigenproblems.eig import Decomposition
from dqme.linalg.systems.arnoldi import KrylovOptions, length
from dqme.prepare import Equation
from dqme.stationary.method import ResolventMethod, traceless_residual
from dqme.stationary.preconditioned import System
from dqme.stationary.response import response
from dqme.stationary.slow_modes import slow_modes

_AVERAGING_ROUNDS = 5


class KrylovStationary(KrylovOptions, ResolventMethod):
    """The part of `methods.Krylov` that solves for stationary quantities."""

    def needs_matrix(self, generator: Equation) -> bool:
        return False

    def stationary(self, generator: Equation, initial: Array | None) -> tuple[Array, Array]:
        system = System(generator, self)
        x, status = _only_state(system) if initial is None else _long_time_average(system, initial)
        return x, first_failure(unless(jnp.isfinite(system.norm), Status.NOT_FINITE), status)

    def error(self, generator: Equation, steady: Array) -> Array:
        system = System(generator, self)
        x = _solve(system, traceless_residual(generator, system.apply(steady), steady))
        return x - (generator.space.trace @ x) * steady

    def transfer(
        self, generator: Equation, steady: Array, rows: Array, columns: Array, z: Array
    ) -> tuple[Array, Array]:
        return response(System(generator, self), steady, rows, columns, z)

    def modes(self, generator: Equation, count: int) -> tuple[Decomposition, Array]:
        return slow_modes(System(generator, self), count)


def _source(system: System) -> Array:
    """Return the coordinates of the fully mixed state."""
    space, real = system.generator.space, system.generator.is_real
    return jnp.asarray(space.trace / space.dimension, None if real else complex_dtype())


def _solve(system: System, rhs: Array) -> Array:
    # This update moves the zero eigenvalue of the preconditioned generator to 1.
    return system.solve(rhs, update=lambda x: -_source(system) * (system.losses @ x))


def _only_state(system: System) -> tuple[Array, Array]:
    space, source = system.generator.space, _source(system)
    x = _solve(system, source)
    # A singular system returns a plausible state, but cannot recover a known generic solution.
    fixed = jax.lax.stop_gradient(system)
    known = fixed.inverse(jnp.asarray(probes(space.size), source.dtype))
    change = fixed.apply(known)
    error = fixed.rate * length(_solve(fixed, change - source * (fixed.losses @ known)) - known)
    leak = magnitude(space.trace @ change)
    status = first_failure(
        unless(
            system.generator.is_conservative
            | (leak <= 64 * epsilon() * fixed.norm * length(known) * space.dimension**0.5),
            Status.NO_STEADY_STATE,
        ),
        unless(jnp.isfinite(x).all() & jnp.isfinite(error), Status.STALLED),
        unless(error <= epsilon() ** (1 / 3), Status.UNRESOLVED),
    )
    return x / (space.trace @ x), status


def _long_time_average(system: System, x: Array) -> tuple[Array, Array]:
    """Average over an exponential window, and again until nothing is left that moves."""
    rate = epsilon() ** 0.3 * system.rate
    # A residual moves what is conserved by its size over that rate.
    system = eqx.tree_at(lambda s: s.options.tolerance, system, replace_fn=lambda t: t / 100)

    def average(x: Array, _: None) -> tuple[Array, Array]:
        change = system.solve(system.apply(x), rate)
        return x - change, length(jax.lax.stop_gradient(change))

    averaged, changes = jax.lax.scan(average, x, length=_AVERAGING_ROUNDS)
    settled = changes[-1] <= epsilon() ** 0.5 * length(jax.lax.stop_gradient(x))
    return averaged, unless(settled, Status.STALLED)
