"""One period of a closed system, by adaptive Magnus steps of sixth order.

Steps go in panels, whose exponentials are formed together. The ends of a panel's steps are its
Lobatto points, so the same pass gives time averages to the full order of that rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._checks import as_nonnegative
from dqme._failure import Status, first_failure, unless
from dqme._precision import epsilon
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.segments import Segment, march
from dqme.generators.base import Generator
from dqme.generators.closed import Schrodinger
from dqme.generators.hamiltonians import as_hamiltonian, hermitian_terms
from dqme.linalg.basics import matmul, weighted_sum
from dqme.linalg.exponentials.unitary import (
    LARGEST_STEP,
    STEP_NODES,
    magnus_exponents,
    norms,
    small_exponentials,
)
from dqme.linalg.loops import bounded_while
from dqme.operators.driven import as_driven
from dqme.operators.sparse import dense
from dqme.signals.periodic import has_period
from dqme.signals.pieces import timescale, with_clocks

_STEPS = 16
_LEGENDRE = np.polynomial.Legendre.basis(_STEPS)
_POINTS = (np.r_[-1, _LEGENDRE.deriv().roots(), 1] + 1) / 2
_WEIGHTS = 1 / (_STEPS * (_STEPS + 1) * _LEGENDRE(2 * _POINTS - 1) ** 2)
_LENGTHS = np.diff(_POINTS)
_PANEL_LEVELS = (32, 32)


class Period(NamedTuple):
    """The unitaries at the times asked for, and over the whole period."""

    unitaries: Array
    monodromy: Array
    averages: Array | None
    """The average of U†|b⟩⟨b|U over the period, for each column b of a basis."""
    status: Array


class _Progress(NamedTuple):
    fraction: Array
    width: Array
    u: Array
    integrals: Array | None


def as_periodic(hamiltonian: Any, period: Any) -> tuple[Schrodinger, Array]:
    """Return the Schrödinger equation and the period, checked."""
    if isinstance(hamiltonian, Generator):
        raise ValueError(
            "hamiltonian must be an operator, not a generator. For an open system, use "
            "periodic_steady_state(), or evolve() with methods.Floquet(period)."
        )
    equation = Schrodinger(as_hamiltonian(hamiltonian, "hamiltonian"))
    return with_clocks(equation), as_nonnegative(period, "period", strictly=True)


def phase_tolerance() -> float:
    """Return the difference below which two phases over one period count as equal."""
    return 2 * epsilon() ** 0.5


def integrate_period(
    equation: Generator, period: Array, times: Array | None = None, basis: Array | None = None
) -> Period:
    """Propagate from 0 to the `times`, which lie in the period in any order, and to its end."""
    d = equation.space.size
    nodes = period[None] if times is None else jnp.append(times, period)
    order = jnp.argsort(jax.lax.stop_gradient(nodes))
    identity = jnp.eye(d) + 0j
    start = _Progress(
        period, jnp.ones_like(period), identity, None if basis is None else jnp.zeros((d,) * 3) + 0j
    )

    def columns(now: _Progress) -> Array:
        return (
            now.u
            if now.integrals is None
            else jnp.concatenate([now.u, now.integrals.reshape(-1, d)])
        )

    saved, final, status, _ = march(
        equation,
        start,
        TimeGrid(nodes[order], jnp.zeros_like(period), False),
        None,
        lambda segment, now: (*_cross(segment, now, basis), 1),
        columns,
    )
    status = first_failure(
        unless(period > 0, Status.INVALID_PERIOD),
        unless(has_period(equation, period), Status.NOT_PERIODIC),
        status,
    )
    averages = None if basis is None else final[d:].reshape(d, d, d) / period
    return Period(saved[jnp.argsort(order)[:-1], :d], final[:d], averages, status)


def _cross(segment: Segment, carry: _Progress, basis: Array | None) -> tuple[_Progress, Array]:
    generator, length = segment.equation, segment.length
    fixed_length = jax.lax.stop_gradient(length)
    widest = jnp.minimum(4 * timescale(generator) / fixed_length, 1)
    tolerance = max(2e-8, epsilon())
    parts = hermitian_terms(as_driven(generator.hamiltonian, "hamiltonian").map(dense))
    signals = [signal for signal, _ in parts if signal is not None]
    constant = sum(
        (op for signal, op in parts if signal is None), jnp.zeros(generator.hamiltonian.shape)
    )
    # The mean energy is only a phase, and must not shorten the steps.
    terms = jnp.stack([constant, *(op for signal, op in parts if signal is not None)]) + 0j
    means = jnp.trace(terms, axis1=1, axis2=2).real / len(constant)
    terms = -1j * (terms - means[:, None, None] * jnp.eye(len(constant)))

    def unfinished(now: _Progress) -> Array:
        return (now.fraction < 1) & (now.width > 0)

    def attempt(now: _Progress) -> _Progress:
        end = jnp.minimum(
            now.fraction + jnp.where(unfinished(now), jnp.minimum(now.width, widest), 0), 1
        )
        span = (end - now.fraction) * length
        times = (
            segment.start
            + now.fraction * length
            + span * (_POINTS[:-1] + STEP_NODES[:, None] * _LENGTHS)
        )
        values = [jax.vmap(jax.vmap(signal.value))(times) for signal in signals]
        weights = [value * (span * _LENGTHS) for value in (jnp.ones_like(times), *values)]
        exponents, errors, areas = magnus_exponents(weights, terms)
        ratio = jnp.maximum((norms(exponents) / LARGEST_STEP) ** 5, errors / tolerance).max() ** 0.2
        accept = ratio <= 1

        def advance(u: Array, step: Array) -> tuple[Array, Array]:
            return matmul(step, u), u

        steps = small_exponentials(jnp.where(accept, exponents, 0))
        u, earlier = jax.lax.scan(advance, now.u, jnp.moveaxis(steps, 2, 0))
        integrals = now.integrals
        if basis is not None and integrals is not None:
            rows = jax.vmap(matmul, (None, 0))(basis.conj().T, jnp.concatenate([earlier, u[None]]))
            weighted = (jnp.where(accept, span, 0) * _WEIGHTS)[:, None, None] * rows.conj()
            integrals += jnp.sum(weighted[..., None] * rows[:, :, None], axis=0)
        phase = weighted_sum(means, areas).sum()
        u = u * jnp.exp(-1j * jnp.where(accept, phase, 0))
        width = (end - now.fraction) * jnp.clip(0.9 / ratio, 0.05, 4)
        width = jnp.where(unfinished(now), width, now.width)
        return _Progress(jnp.where(accept, end, now.fraction), width, u, integrals)

    zero = jnp.zeros_like(fixed_length)
    end = bounded_while(
        unfinished, attempt, carry._replace(fraction=zero, width=zero + 1), _PANEL_LEVELS
    )
    return end, first_failure(
        unless(~jnp.isnan(end.width), Status.NOT_FINITE),
        unless(end.fraction >= 1, Status.STEP_LIMIT),
    )
