"""The periodic steady state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from dqme._checks import as_nonnegative, as_real
from dqme._compile import kernel
from dqme._failure import Status, first_failure, nan_unless, raise_on_failure, unless
from dqme._limits import MAX_BYTES
from dqme._precision import epsilon
from dqme.dynamics.floquet import split_periods, within_period
from dqme.generators.base import Generator, check_has_matrix
from dqme.generators.lindblad import as_open_generator
from dqme.generators.spaces import Populations
from dqme.linalg.basics import magnitude, probes
from dqme.linalg.products.forms import Dense, Form, Transposed, Vectors
from dqme.linalg.systems.kernels import border, solve
from dqme.prepare import Equation, prepare
from dqme.prepare.equation import Operators
from dqme.signals.periodic import has_period


def periodic_steady_state(
    generator: Generator | Any,
    period: Float[ArrayLike, ""],
    times: Float[ArrayLike, "*times"] | None = None,
    *,
    max_bytes: float = MAX_BYTES,
) -> Inexact[Array, "..."]:
    """Return the limit cycle of a periodic generator at `times`, or its average over a period.

    It is the fixed point of one period's propagator, so no transient is waited for. That
    matrix may take `max_bytes`.

    Raises:
        SolverError: If it is not unique, which includes a decay of under 1e-9 in a period.

    >>> pump = dqme.signals.Harmonic(1.0, 2.0)
    >>> cycle = dqme.Lindblad(None, [dqme.sigmap(), dqme.sigmam()], [1 + pump, 1 - pump])
    >>> print(dqme.periodic_steady_state(cycle, jnp.pi, [0, jnp.pi / 2])[:, 0, 0].real.round(9))
    [0.75 0.25]
    """
    generator, period = (
        as_open_generator(generator),
        as_nonnegative(period, "period", strictly=True),
    )
    check_has_matrix(generator.is_linear, generator.space.size, max_bytes)
    equation = prepare(generator, columns=generator.space.size, max_bytes=max_bytes)
    times = None if times is None else as_real(times, "times")
    state, status = _limit_cycle(dataclasses.replace(equation, source=None), period, times)
    raise_on_failure(status, state, {Status.NOT_UNIQUE: _NOT_UNIQUE})
    return state


_NOT_UNIQUE = (
    "The periodic steady state is not unique, or is approached too slowly to be resolved. To get "
    "the one reached from a state, evolve() it with methods.Floquet(period)."
)


class _Integrating(Form):
    """Operators on a vector, and below it on its integral over time, which is times `rate`."""

    inner: Operators
    rate: Array

    @property
    def varies(self) -> bool:
        return any(form.varies for form in self.inner.forms)

    def __call__(self, xs: Vectors) -> Array:
        upper = [jnp.split(x, 2, -1)[0] for x in xs]
        return jnp.concatenate([self.inner(upper), self.rate * upper[0]], -1)

    def transposed(self, size: int) -> Transposed:
        parts = [form.transposed(size // 2) for form in self.inner.forms]

        def apply(y: Array) -> list[tuple[int, Array]]:
            upper, lower = jnp.split(y, 2, -1)
            pairs = [(0, self.rate * lower), *(pair for part in parts for pair in part(upper))]
            return [(j, jnp.concatenate([x, 0 * x], -1)) for j, x in pairs]

        return apply

    def combined(self, weights: Array) -> Form:
        return _Integrating(self.inner.combined(weights), self.rate)

    def tabulated(self) -> Dense:
        inner = Dense.joined([form.tabulated() for form in self.inner.forms])
        n = inner.transposes.shape[-1]
        upper = Dense(jnp.pad(inner.transposes, [(0, 0), (0, n), (0, n)]), inner.owners)
        return Dense.joined([upper, Dense(self.rate * jnp.eye(2 * n, k=n)[None], (0,))])

    def at(self, t: Array) -> Form:
        return _Integrating(self.inner.map(lambda form: form.at(t)), self.rate)


def _averaged(equation: Equation, period: Array) -> tuple[Array, Array, Array]:
    """Return the propagator of one period, its average over that period, and a `Status`."""
    size = equation.real_size
    both = dataclasses.replace(
        equation,
        operators=Operators((_Integrating(equation.ready().operators, 1 / period),)),
        space=Populations(2 * size),
        is_real=True,
        is_conservative=False,
    )
    found, status, _ = within_period(both, jnp.eye(2 * size, equation.size), 0.0, period[None])
    return equation.from_real(found[0, :size]), equation.from_real(found[0, size:]), status


@kernel
def _limit_cycle(equation: Equation, period: Array, times: Array | None) -> tuple[Array, Array]:
    space, n = equation.space, equation.size
    identity = jnp.eye(n) if equation.is_real else jnp.eye(n) + 0j
    if times is None:
        monodromy, maps, status = _averaged(equation, period)
    else:
        within = jnp.append(split_periods(times.reshape(-1), period)[1], period)
        every, status, _ = within_period(equation, identity, 0.0, within)
        monodromy, maps = every[-1], every[:-1].reshape(*times.shape, n, n)

    change = monodromy - identity
    system, rhs = border(change, space.trace)
    x, regular = solve(system, rhs)
    # The propagator's error is absolute, so a decay that is as small cannot be told from none.
    growth = magnitude(
        jnp.linalg.solve(jax.lax.stop_gradient(system), probes(n, 3) + 0 * rhs[:, None])
    ).max()
    status = first_failure(
        unless(period > 0, Status.INVALID_PERIOD),
        unless(has_period(equation, period), Status.NOT_PERIODIC),
        status,
        unless(jnp.isfinite(change).all(), Status.NOT_FINITE),
        unless(magnitude(space.trace @ change).max() <= epsilon() ** 0.5, Status.NO_STEADY_STATE),
        unless(regular & (growth < epsilon() ** -0.6), Status.NOT_UNIQUE),
    )
    return space.read(space.decode(nan_unless(status == Status.SUCCESS, maps @ x))), status
