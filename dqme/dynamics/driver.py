"""What every propagation shares: the choice of method, real arithmetic, and failure."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status, first_failure, nan_unless, unless
from dqme._limits import fits
from dqme._precision import complex_dtype
from dqme.dynamics.cheapest import Cheapest
from dqme.dynamics.expm import Expm
from dqme.dynamics.floquet import Floquet
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.krylov import KrylovPropagation
from dqme.dynamics.method import Method, Orbit
from dqme.dynamics.mixed import Mixed
from dqme.dynamics.taylor import DENSE_SIZE, Taylor
from dqme.generators.base import Generator

_LARGEST_EXPONENTIAL = 4096


def choose_method(method: Any, generator: Generator, max_bytes: float) -> Method:
    """Return the user's method, checked, or the best one for the generator."""
    if method is None:
        method = _default_method(generator, max_bytes)
    if not isinstance(method, Method):
        raise ValueError(
            f"method is {method!r}, but must be a method of propagation from dqme.methods, "
            "such as dqme.methods.Expm()."
        )
    method.check(generator)
    generator.check_size(method.needs_matrix(generator), max_bytes)
    return method


def _default_method(generator: Generator, max_bytes: float) -> Method:
    size = generator.space.size
    if generator.is_constant:
        if size > _LARGEST_EXPONENTIAL or not fits((size, size), max_bytes):
            return KrylovPropagation()
        return Expm() if size <= DENSE_SIZE else Cheapest()
    if generator.period is not None:
        return Floquet(generator.period)
    return Taylor() if generator.is_stepwise else Mixed()


def follow(
    method: Method, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None = None
) -> Orbit:
    """Run the method on any `x` and `rows`, real or complex. A failure leaves NaN."""
    if not generator.is_real:
        x = x.astype(complex_dtype())
    # Under a real generator, real and imaginary parts evolve apart, at half the cost.
    split_x = generator.is_real and jnp.iscomplexobj(x)
    split_rows = generator.is_real and rows is not None and jnp.iscomplexobj(rows)
    if split_x:
        x = jnp.concatenate([x.real, x.imag], axis=1)
    if split_rows and rows is not None:
        rows = jnp.concatenate([rows.real, rows.imag])

    saved, final, status = method.propagate(generator, x, grid, rows)

    if split_x:
        saved, final = _join(saved, axis=2), _join(final, axis=1)
    if split_rows:
        saved = _join(saved, axis=1)
    finite = unless(jnp.isfinite(final).all(), Status.NOT_FINITE)
    status = first_failure(unless(grid.is_valid(), Status.INVALID_INPUT), status, finite)
    return Orbit(*nan_unless(status == Status.SUCCESS, (saved, final)), status)


def _join(parts: Array, axis: int) -> Array:
    real, imag = jnp.split(parts, 2, axis)
    return real + 1j * imag
