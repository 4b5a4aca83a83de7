"""The choice of a method for stationary quantities."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

from dqme._failure import Status, is_traced
from dqme._limits import fits
from dqme.generators.base import check_has_matrix
from dqme.generators.spaces import Populations
from dqme.prepare import Equation
from dqme.stationary.direct import Direct
from dqme.stationary.krylov import KrylovStationary
from dqme.stationary.method import ResolventMethod, StationaryMethod
from dqme.stationary.newton import Newton

Result = TypeVar("Result")

# The largest numbers of coordinates for which a factorisation is the default. Rate equations have
# only their diagonal as a preconditioner, so they keep it longer.
_DIRECT_SIZE = 1600
_DIRECT_POPULATIONS = 8192


def choose_stationary_method(method: Any, generator: Equation, max_bytes: float) -> Any:
    """Return the user's method, checked, or the best one for the generator."""
    if method is None:
        method = _default_method(generator, max_bytes)
    if not isinstance(method, StationaryMethod):
        raise ValueError(
            f"method is {method!r}, but must be a method for stationary quantities from "
            "dqme.methods, such as dqme.methods.Direct()."
        )
    needs_matrix = method.needs_matrix(generator)
    is_linear = generator.is_linear or not isinstance(method, ResolventMethod)
    check_has_matrix(is_linear, generator.size * needs_matrix, max_bytes)
    return method


def choose_resolvent_method(method: Any, generator: Equation, max_bytes: float) -> ResolventMethod:
    """Do the same for spectra and modes."""
    method = choose_stationary_method(method, generator, max_bytes)
    if not isinstance(method, ResolventMethod):
        raise ValueError(
            f"method is {method!r}, which gives no spectra or modes. Use methods.Direct()."
        )
    return method


def _default_method(generator: Equation, max_bytes: float) -> StationaryMethod:
    if not generator.is_linear:
        return Newton()
    size = generator.space.size
    largest = _DIRECT_POPULATIONS if isinstance(generator.space, Populations) else _DIRECT_SIZE
    return Direct() if size <= largest and fits((size, size), max_bytes) else KrylovStationary()


def with_fallback(
    solve: Callable[[Any], tuple[Result, Array]],
    method: StationaryMethod,
    is_default: bool,
    generator: Equation,
    max_bytes: float,
) -> tuple[Result, Array]:
    """Return `solve(method)`, or `solve(Direct())` where a default iteration gives up.

    Under `jit` and `vmap` there is none: every call would set aside room for the dense matrix.
    """
    result, status = solve(method)
    if not is_default or is_traced(status) or not fits((generator.space.size,) * 2, max_bytes):
        return result, status
    gave_up = np.isin(status, (Status.STALLED, Status.UNRESOLVED)).any()
    return solve(Direct()) if gave_up else (result, status)
