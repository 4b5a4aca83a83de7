"""Steady states and spectra of an equation with few stored entries."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._failure import Status, first_failure, is_traced, unless
from dqme._precision import epsilon, quarter_digits
from dqme.linalg.basics import probes
from dqme.linalg.loops import batch_any
from dqme.linalg.products.pattern import Pattern
from dqme.linalg.reductions import largest
from dqme.linalg.systems.banded import Window
from dqme.linalg.systems.kernels import largest_condition
from dqme.prepare import Equation
from dqme.stationary.averaging import averaging_rate, long_time_average
from dqme.stationary.listed import (
    DeflatedBand,
    Factors,
    Listed,
    Parts,
    layout,
    parts_of,
    with_derivatives,
)
from dqme.stationary.method import ResolventMethod, traceless_residual
from dqme.stationary.response import response


class Elimination(ResolventMethod):
    """An LU decomposition of the stored entries, reordered into a narrow band.

    Only the coordinates that are linked to a population, or to the operator of a spectrum, are
    solved for. Derivatives reuse the factors.

    Attributes:
        observed: The parts that a spectrum reads, or None for all.
    """

    observed: Parts | None = eqx.field(static=True, default=None)

    def needs_matrix(self, equation: Equation) -> bool:
        return False

    @staticmethod
    def window(equation: Equation) -> Window:
        """Return the shape of the decomposition that finds the steady state."""
        return Window.of(layout(_pattern(equation), _populated(equation)).pattern)

    def observing(self, equation: Equation, operators: Array) -> ResolventMethod:
        if is_traced(operators):
            return self
        with jax.ensure_compile_time_eval():
            rows = np.asarray(equation.space.rows(operators))
        parts = parts_of(_pattern(equation), rows.any(axis=0))
        return dataclasses.replace(self, observed=parts or None)

    def stationary(self, equation: Equation, initial: Array | None) -> tuple[Array, Array]:
        listed = Listed(equation, _populated(equation))
        factors = listed.factorise()
        x, status = _null_vector(listed, factors)
        status = first_failure(listed.status, status, _check_other_parts(listed, x))
        if initial is None:
            return listed.embed(_steady(listed, factors, x)), status

        def multiple() -> tuple[Array, Array]:
            steady = listed.embed(_steady(listed, factors, x))
            return (equation.space.trace @ initial) * steady, status

        several = batch_any(status != Status.SUCCESS)
        return jax.lax.cond(several, lambda: _averaged(equation, initial), multiple)

    def error(self, equation: Equation, steady: Array) -> Array:
        listed = Listed(equation, _populated(equation))
        residual = traceless_residual(equation, equation.apply_coordinates(0.0, steady), steady)
        a = _deflated(listed, listed.restrict(steady))
        return -listed.embed(a.solve(listed.restrict(residual) / listed.unit, jnp.zeros(())))

    def transfer(
        self, equation: Equation, steady: Array, rows: Array, columns: Array, z: Array
    ) -> tuple[Array, Array]:
        # The stationary mode is damped only if all of it is there.
        parts, populated = self.observed or parts_of(_pattern(equation)), _populated(equation)
        listed = Listed(equation, parts | populated if parts & populated else parts)
        steady, rows, columns = map(listed.restrict, (steady, rows, columns))
        return response(_deflated(listed, steady), listed.unit, rows, columns, z)


def _pattern(equation: Equation) -> Pattern:
    assert equation.entries is not None
    return equation.entries.pattern


def _populated(equation: Equation) -> Parts:
    return parts_of(_pattern(equation), equation.space.trace)


def _deflated(listed: Listed, steady: Array) -> DeflatedBand:
    return DeflatedBand(steady, jnp.asarray(listed.trace), False, listed)


def _null_vector(listed: Listed, factors: Factors) -> tuple[Array, Array]:
    """Return the steady state by inverse iteration, without derivatives, and a `Status`.

    Two generic vectors are iterated beside it. They grow only if something else is stationary.
    """
    trace, entries, scales = listed.trace, listed.layout, factors.scales
    conserved = trace * jnp.where(scales > 0, 1 / scales, largest(listed.values) * epsilon())

    def iterate(x: Array, _: None) -> tuple[Array, Array]:
        # Sources that change the trace would grow along the steady state itself.
        steady, others = x[:, :1], x[:, 1:]
        others -= trace[:, None] * (conserved @ others) / conserved.sum()
        x = factors.lu.solve(jnp.hstack([steady, others]))
        steady = x[:, :1] / (trace @ x[:, :1])
        others = x[:, 1:] - steady * (trace @ x[:, 1:])
        growth = largest(others)
        return jnp.hstack([steady, others / jnp.maximum(growth, epsilon())]), growth

    start = np.column_stack([trace, probes(len(trace), 2)]).astype(listed.values.dtype)
    x, growth = jax.lax.scan(iterate, jnp.asarray(start), length=2)
    products = listed.values * x[entries.columns, 0]
    residual = jax.ops.segment_sum(products, entries.rows, len(x), indices_are_sorted=True)
    return x[:, 0], first_failure(
        unless(_is_moderate(growth), Status.NOT_UNIQUE),
        unless(largest(scales * residual) <= 1e3 * epsilon() * largest(x[:, 0]), Status.STALLED),
    )


def _is_moderate(growth: Array) -> Array:
    # The shift in the factors caps the growth, which in single precision is near the limit.
    return largest(growth) < min(largest_condition(), 0.01 / epsilon())


def _check_other_parts(listed: Listed, x: Array) -> Array:
    """Return whether the parts without a population hold nothing stationary, as a `Status`.

    If they do, positivity splits the steady state into several on orthogonal subspaces. So they
    need no solve if its leading eigenvector is well defined, and as a state has no share in them:
    that state stays in one such subspace, and yet relaxes to the whole.
    """
    equation, space = listed.equation, listed.equation.space
    others = parts_of(_pattern(equation)) - listed.parts
    if not others:
        return jnp.int32(Status.SUCCESS)

    def solve() -> Array:
        lu = Listed(jax.lax.stop_gradient(equation), others).factorise().lu
        start = probes(lu.pattern.size, 3).astype(lu.rows.dtype)
        return unless(_is_moderate(lu.solve(jnp.asarray(start))), Status.NOT_UNIQUE)

    if not (space.holds_operators and equation.is_real and equation.is_conservative):
        return solve()
    values, vectors = jnp.linalg.eigh(space.read(space.decode(listed.embed(x))))
    leading = space.encode(space.promote(vectors[:, -1]))
    outside = largest(leading - listed.embed(listed.restrict(leading)))
    is_simple = values[-1] - values[-2] > 8 * quarter_digits() * values[-1]
    suspect = batch_any(~is_simple | (outside > quarter_digits()))
    return jax.lax.cond(suspect, solve, lambda: jnp.int32(Status.SUCCESS))


@eqx.filter_custom_jvp
def _steady(listed: Listed, factors: Factors, x: Array) -> Array:
    """Return the steady state `x`, as a function of the equation."""
    # One entry is read, because under `vmap` a value must be batched wherever its tangent is.
    return x + 0 * listed.values[0]


@_steady.def_jvp
@full_precision
def _steady_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, factors, x = primals

    def corrected(listed: Listed) -> Array:
        # The equation is linear, so one correction by the change in the residual is exact.
        residual = listed.apply(x)
        change = residual - jax.lax.stop_gradient(residual)
        return x + _deflated(listed, x).solve(change, jnp.zeros(()), factors)

    return eqx.filter_jvp(corrected, primals[:1], tangents[:1])


def _averaged(equation: Equation, initial: Array) -> tuple[Array, Array]:
    listed = Listed(equation, parts_of(_pattern(equation)))
    pattern = listed.layout.pattern
    decay = jnp.abs(listed.values[pattern.rows == pattern.columns].real).mean()
    rate = averaging_rate(jnp.where(decay > 0, decay, 1))
    factors = listed.factorise(rate + jnp.zeros((), initial.dtype))

    def solve(rhs: Array) -> Array:
        return with_derivatives(lambda x: listed.apply(x) - rate * x, factors.solve, rhs)

    x, status = long_time_average(listed.apply, solve, initial)
    return x, first_failure(unless(listed.status != Status.NOT_FINITE, Status.NOT_FINITE), status)
