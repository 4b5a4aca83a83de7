"""The steady state."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from dqme._compile import kernel
from dqme._failure import Status, first_failure, nan_unless, raise_on_failure, unless
from dqme._limits import MAX_BYTES
from dqme.generators.base import Generator
from dqme.generators.lindblad import as_open_generator
from dqme.prepare import Equation, prepare_constant
from dqme.stationary.choice import choose_stationary_method, with_fallback
from dqme.stationary.method import StationaryMethod


def steady_state(
    generator: Generator | Any,
    *,
    initial: Inexact[ArrayLike, "..."] | None = None,
    method: StationaryMethod | None = None,
    max_bytes: float = MAX_BYTES,
) -> Inexact[Array, "..."]:
    r"""Return the state of unit trace with $d\rho/dt = 0$, with implicit derivatives.

    Args:
        generator: A constant equation.
        initial: Where there are several steady states, selects the long-time average of the
            evolution from this state. Derivatives then hold along changes that keep their number.
            For a nonlinear generator it is required, and seeds the search.
        method: By default `methods.Direct()` up to 40 levels and `methods.Krylov()` past that,
            or `methods.Newton()` if the generator is nonlinear.
        max_bytes: The limit on any one dense array.

    Raises:
        SolverError: If there are several steady states and no `initial`.

    >>> atom = dqme.Lindblad(dqme.sigmax() / 2, [dqme.sigmam()])
    >>> round(float(dqme.steady_state(atom)[0, 0].real), 9)
    0.333333333
    """
    generator, start = as_open_generator(generator), None
    if initial is not None:
        generator = generator.sized_for(initial, "initial")
        start = generator.space.as_state(initial, "initial")
    generator = prepare_constant(generator, "steady state", max_bytes=max_bytes)
    chosen = choose_stationary_method(method, generator, max_bytes)
    solve = functools.partial(_steady_state, generator, start)
    state, status = with_fallback(solve, chosen, method is None, generator, max_bytes)
    raise_on_failure(status, state)
    return state


@kernel
def _steady_state(
    generator: Equation, initial: Array | None, method: StationaryMethod
) -> tuple[Array, Array]:
    space = generator.space
    start = None if initial is None else space.encode(space.promote(initial))
    x, status = method.stationary(generator, start)
    status = first_failure(status, unless(jnp.isfinite(x).all(), Status.NOT_FINITE))
    return space.decode(nan_unless(status == Status.SUCCESS, x)), status
