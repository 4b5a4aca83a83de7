"""Two-time correlation functions, in the steady state or from a given one."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._compile import kernel
from dqme._failure import Status, first_failure, is_traced, nan_unless, raise_on_failure, unless
from dqme._limits import MAX_BYTES, check_dense_size
from dqme.dynamics.driver import choose_method, follow
from dqme.dynamics.grid import TimeGrid, time_grid
from dqme.dynamics.method import Method
from dqme.generators.base import Generator
from dqme.generators.lindblad import as_constant_generator, as_open_generator
from dqme.spectra.arguments import check_quantum
from dqme.spectra.regression import Delays, as_delays, regress
from dqme.stationary.choice import choose_stationary_method
from dqme.stationary.method import StationaryMethod


def correlation(
    generator: Generator | Any,
    a: Complex[ArrayLike, "d d"],
    b: Complex[ArrayLike, "d d"],
    delays: Float[ArrayLike, " delays"],
    *,
    state: Complex[ArrayLike, "..."] | None = None,
    times: Float[ArrayLike, " times"] | None = None,
    method: Method | None = None,
    max_bytes: float = MAX_BYTES,
) -> Complex[Array, "*times delays"]:
    r"""Return $\langle a(t + \tau)\, b(t) \rangle$ for each delay $\tau$.

    Args:
        generator: A linear equation for density matrices.
        a: The operator at the later time.
        b: The operator at time $t$.
        delays: In any order. They may be negative in the steady state.
        state: The state at `times[0]`. Without it, the generator must be constant, and the
            correlation is that of its steady state, of shape (delays,).
        times: The times $t$, which go with `state`. The result has shape (times, delays).
        method: A method of propagation.
        max_bytes: The limit on any one dense array.

    >>> pumped = dqme.Lindblad(None, [dqme.sigmam(), dqme.sigmap()])
    >>> print(dqme.correlation(pumped, dqme.sigmap(), dqme.sigmam(), [0, np.log(2)]).real.round(9))
    [0.5  0.25]
    """
    if (state is None) != (times is None):
        raise ValueError("state and times go together: state holds at times[0].")
    if state is None:
        generator = as_constant_generator(generator, "stationary correlation")
    generator = check_quantum(as_open_generator(generator))
    a, b = generator.space.as_observable(a, "a"), generator.space.as_observable(b, "b")
    lags, method = as_delays(delays), choose_method(method, generator, max_bytes)
    if state is None:
        finder = choose_stationary_method(None, generator, max_bytes)
        values, status = _stationary(generator, a, b, lags, method, finder)
    else:
        if not is_traced(lags) and lags.two_sided:
            raise ValueError(
                "delays must not be negative when state is given. Swap the roles of the times: "
                "⟨a(t) b(t + τ)⟩ is the conjugate of ⟨b†(t + τ) a†(t)⟩."
            )
        start, grid = generator.space.as_state(state, "state"), time_grid(times, None)
        shape = (len(grid.times), *generator.space.shape)
        check_dense_size(shape, "The states", "Pass fewer times in each call.", max_bytes)
        values, status = _two_time(generator, a, b, lags, start, grid, method)
    raise_on_failure(status, values)
    return values


@kernel
def _stationary(
    generator: Generator,
    a: Array,
    b: Array,
    delays: Delays,
    method: Method,
    finder: StationaryMethod,
) -> tuple[Array, Array]:
    x, found = finder.stationary(generator, None)
    rho = generator.space.decode(x)
    # At a negative delay it is b that comes later: ⟨a(−τ) b(0)⟩ = Tr[b Λ(τ)(ρ a)].
    sides = 2 if delays.two_sided else 1
    both, status = regress(generator, [a, b][:sides], [b @ rho, rho @ a][:sides], delays, method)
    status = first_failure(found, status)
    values = jnp.where(delays.negative, both[:, -1, -1], both[:, 0, 0])
    return nan_unless(status == Status.SUCCESS, values), status


@kernel
def _two_time(
    generator: Generator,
    a: Array,
    b: Array,
    delays: Delays,
    state: Array,
    grid: TimeGrid,
    method: Method,
) -> tuple[Array, Array]:
    space = generator.space
    states, _, evolved = follow(
        method, generator, space.encode(space.promote(state))[:, None], grid
    )
    operands, rows = space.encode(b @ space.decode(states[..., 0])), space.rows(a[None])
    if generator.is_constant:
        saved, _, status = follow(method, generator, operands.T, delays.grid, rows)
        values = saved[:, 0].T
    else:

        def from_time(t: Array, x: Array) -> tuple[Array, ArrayLike]:
            later = TimeGrid(t + delays.grid.times, t, delays.grid.uniform)
            saved, _, status = follow(method, generator, x[:, None], later, rows)
            return saved[:, 0, 0], status

        values, status = jax.vmap(from_time)(grid.times, operands)
    status = first_failure(
        unless(~delays.negative.any(), Status.INVALID_INPUT), evolved, jnp.max(status)
    )
    return nan_unless(status == Status.SUCCESS, values[:, delays.position]), status
