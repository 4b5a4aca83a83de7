"""A generator at one time, as a linear map on blocks of coordinates, and its exponential."""

import abc
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._failure import Status
from dqme.generators.base import Generator
from dqme.linalg.basics import matmul, one_norm
from dqme.linalg.exponentials.squaring import LARGEST_NORM, expm1
from dqme.linalg.exponentials.taylor import keep_terms, largest_norm, series
from dqme.linalg.loops import batch_any, batch_max, repeat, run_if

_SUBSTEP_LEVELS = (64, 64, 32)
_MAX_SUBSTEPS = 64 * 64 * 32


def limit_status(exceeded: Array) -> Array:
    """Return `STEP_LIMIT` where a limit was exceeded, and success elsewhere."""
    return jnp.where(exceeded, Status.STEP_LIMIT, Status.SUCCESS).astype(jnp.int32)


class LinearMap(abc.ABC):
    """The map L that a generator is at time `t`."""

    def __init__(self, generator: Generator, t: Array):
        self.generator, self.t = generator, t

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return L x."""

    @abc.abstractmethod
    def advance(self, duration: Array, x: Array) -> tuple[Array, Array]:
        """Return exp(duration L) x, and a `Status`."""

    def wait(self, duration: Array, x: Array) -> tuple[Array, Array]:
        """Do the same, by the way that suits a long duration."""
        return self.advance(duration, x)


class MatrixMap(LinearMap):
    """L as its matrix."""

    def matrix(self) -> Array:
        """Return the matrix."""
        return self.generator.coordinate_matrix(self.t)

    def __call__(self, x: Array) -> Array:
        return matmul(self.matrix(), x)

    def wait(self, duration: Array, x: Array) -> tuple[Array, Array]:
        return exponentiate(self.generator, duration * self.matrix(), x)

    def advance(self, duration: Array, x: Array) -> tuple[Array, Array]:
        if len(x) <= 4 * x.shape[1]:
            return self.wait(duration, x)
        norm = jax.lax.stop_gradient(self.generator.norm_bound(self.t) * jnp.abs(duration))

        def by_series(matrix: Array, duration: Array, x: Array) -> tuple[Array, Array]:
            return series(lambda x: matrix @ (duration * x), norm, x), jnp.int32(Status.SUCCESS)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def by_squaring(matrix: Array, duration: Array, x: Array) -> tuple[Array, Array]:
            return exponentiate(self.generator, duration * matrix, x)

        def either(duration: Array, x: Array) -> tuple[Array, Array]:
            too_long = batch_any(norm > largest_norm())
            return jax.lax.cond(too_long, by_squaring, by_series, self.matrix(), duration, x)

        # Reverse mode keeps the terms of the series, and builds every matrix again.
        return jax.checkpoint(either, policy=keep_terms, prevent_cse=False)(duration, x)


class ActionMap(LinearMap):
    """L by its action on states, with no matrix."""

    def __init__(self, generator: Generator, t: Array):
        super().__init__(generator.frozen(t), t)

    def __call__(self, x: Array) -> Array:
        return jax.vmap(lambda column: self.generator.apply_coordinates(self.t, column), 1, 1)(x)

    def advance(self, duration: Array, x: Array) -> tuple[Array, Array]:
        norm = jax.lax.stop_gradient(self.generator.norm_bound(self.t) * jnp.abs(duration))
        needed = jnp.ceil(norm / largest_norm())
        count = batch_max(jnp.where(needed <= _MAX_SUBSTEPS, jnp.maximum(needed, 1), 1))

        @jax.jit  # traced and differentiated once for both uses
        def substep(x: Array) -> Array:
            return series(lambda x: duration / count * self(x), norm / count, x)

        def earlier(x: Array) -> Array:
            return repeat(count - 1, lambda _, x: substep(x), x, _SUBSTEP_LEVELS)

        # One substep is the usual case. Reverse mode then stores one state, and none of the loop.
        x = jax.checkpoint(substep, prevent_cse=False)(run_if(count > 1, earlier, lambda x: x, x))
        return x, limit_status(needed > _MAX_SUBSTEPS)


def exponentiate(generator: Generator, exponent: Array, x: Array) -> tuple[Array, Array]:
    """Return exp(exponent) x, keeping what the generator conserves, and a `Status`."""
    x = x + matmul(expm1(exponent, generator.restorer(exponent)), x)
    return x, limit_status(one_norm(exponent) >= LARGEST_NORM)


def linear_map(generator: Generator, t: Array, dense: bool) -> LinearMap:
    """Return the generator at time `t`, with or without its matrix."""
    return (MatrixMap if dense else ActionMap)(generator, t)
