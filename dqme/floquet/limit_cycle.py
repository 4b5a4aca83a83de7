"""The periodic steady state."""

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
from dqme.generators.affine import ready_for_loop
from dqme.generators.base import Generator
from dqme.generators.lindblad import as_open_generator
from dqme.generators.spaces import Populations, Space
from dqme.linalg.basics import magnitude, probes
from dqme.linalg.systems.kernels import border, solve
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
    generator.check_dense(max_bytes)
    state, status = _limit_cycle(
        generator, period, None if times is None else as_real(times, "times")
    )
    raise_on_failure(status, state, {Status.NOT_UNIQUE: _NOT_UNIQUE})
    return state


_NOT_UNIQUE = (
    "The periodic steady state is not unique, or is approached too slowly to be resolved. To get "
    "the one reached from a state, evolve() it with methods.Floquet(period)."
)


class _Averaging(Generator):
    """An equation for the coordinates and, below them, their integral over the period."""

    inner: Generator
    duration: Array

    @property
    def space(self) -> Space:
        return Populations(2 * self.inner.space.size)

    @property
    def is_conservative(self) -> bool:
        return False

    @property
    def is_real(self) -> bool:
        return self.inner.is_real

    def tabulated(self) -> Generator:
        return _Averaging(ready_for_loop(self.inner, dense=True), self.duration)

    def build_matrix(self, t: Array) -> Array:
        matrix = self.inner.coordinate_matrix(t)
        zero = jnp.zeros_like(matrix)
        return jnp.block([[matrix, zero], [jnp.eye(len(matrix)) / self.duration, zero]])


@kernel
def _limit_cycle(generator: Generator, period: Array, times: Array | None) -> tuple[Array, Array]:
    space, n = generator.space, generator.space.size
    identity = jnp.eye(n) if generator.is_real else jnp.eye(n) + 0j
    if times is None:
        start = jnp.concatenate([identity, 0 * identity])
        both, status = within_period(_Averaging(generator, period), start, 0.0, period[None])
        monodromy, maps = both[0, :n], both[0, n:]
    else:
        within = jnp.append(split_periods(times.reshape(-1), period)[1], period)
        every, status = within_period(generator, identity, 0.0, within)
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
        unless(has_period(generator, period), Status.NOT_PERIODIC),
        status,
        unless(jnp.isfinite(change).all(), Status.NOT_FINITE),
        unless(magnitude(space.trace @ change).max() <= epsilon() ** 0.5, Status.NO_STEADY_STATE),
        unless(regular & (growth < epsilon() ** -0.6), Status.NOT_UNIQUE),
    )
    return space.decode(nan_unless(status == Status.SUCCESS, maps @ x)), status
