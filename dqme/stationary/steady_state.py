"""The steady state."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from dqme._compile import kernel
from dqme._failure import Status, first_failure, nan_unless, raise_on_failure, unless
from dqme.generators.base import Generator
from dqme.generators.lindblad import as_constant_generator
from dqme.stationary.direct import Direct
from dqme.stationary.method import StationaryMethod
from dqme.stationary.newton import Newton


def steady_state(
    generator: Generator | Any,
    *,
    initial: Inexact[ArrayLike, "..."] | None = None,
    method: StationaryMethod | None = None,
) -> Inexact[Array, "..."]:
    r"""Return the state of unit trace with $d\rho/dt = 0$, with implicit derivatives.

    Args:
        generator: A constant equation.
        initial: Where there are several steady states, selects the long-time average of the
            evolution from this state. Derivatives then hold along changes that keep their number.
            For a nonlinear generator it is required, and seeds the search.
        method: `methods.Direct()` by default, or `methods.Newton()` if the generator is nonlinear.

    Raises:
        SolverError: If there are several steady states and no `initial`.

    >>> atom = dqme.Lindblad(dqme.sigmax() / 2, [dqme.sigmam()])
    >>> round(float(dqme.steady_state(atom)[0, 0].real), 9)
    0.333333333
    """
    generator = as_constant_generator(generator, "steady state")
    method = choose_stationary_method(method, generator)
    start = None
    if initial is not None:
        generator, start = generator.with_state(initial, "initial")
    state, status = _steady_state(generator, start, method)
    raise_on_failure(status, state)
    return state


def choose_stationary_method(method: Any, generator: Generator) -> Any:
    """Return the user's method, checked, or the best one for the generator."""
    if method is None:
        return Direct() if generator.is_linear else Newton()
    if not isinstance(method, StationaryMethod):
        raise ValueError(
            f"method is {method!r}, but must be a method for stationary quantities from "
            "dqme.methods, such as dqme.methods.Direct()."
        )
    return method


@kernel
def _steady_state(
    generator: Generator, initial: Array | None, method: StationaryMethod
) -> tuple[Array, Array]:
    space = generator.space
    start = None if initial is None else space.encode(space.promote(initial))
    x, status = method.stationary(generator, start)
    status = first_failure(status, unless(jnp.isfinite(x).all(), Status.NOT_FINITE))
    return space.decode(nan_unless(status == Status.SUCCESS, x)), status
