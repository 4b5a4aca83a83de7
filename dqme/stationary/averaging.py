"""The long-time average of a state, where the kernel of the generator is too large to find."""

from collections.abc import Callable

import jax
from jaxtyping import Array

from dqme._failure import Status, unless
from dqme._precision import epsilon, half_digits
from dqme.linalg.systems.arnoldi import length

_ROUNDS = 5


def averaging_rate(decay: Array) -> Array:
    """Return the inverse length of the window, from the mean decay rate.

    It balances the modes that are too slow for the window against the rounding that it gathers.
    """
    return epsilon() ** 0.3 * decay


def long_time_average(
    apply: Callable[[Array], Array], solve: Callable[[Array], Array], x: Array
) -> tuple[Array, Array]:
    """Average over an exponential window, and again until nothing is left that moves.

    `solve` inverts the generator less the `averaging_rate`.
    """

    def average(x: Array, _: None) -> tuple[Array, Array]:
        change = solve(apply(x))
        return x - change, length(jax.lax.stop_gradient(change))

    averaged, changes = jax.lax.scan(average, x, length=_ROUNDS)
    settled = changes[-1] <= half_digits() * length(jax.lax.stop_gradient(x))
    return averaged, unless(settled, Status.STALLED)
