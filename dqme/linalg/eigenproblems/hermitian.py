"""Functions of a Hermitian matrix, with exact first and second derivatives at a degeneracy.

The derivative of `eigh` divides by gaps, and is NaN or wrong where they close. Here the basis
turns only between well separated eigenvalues. What couples close ones stays behind as a matrix,
the *drift*, and a function takes it in through its Taylor series. Together the two give the
divided differences of Daleckii and Krein, in matrix products alone.
"""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._precision import epsilon, quarter_digits
from dqme._rules import custom_jvp
from dqme.linalg.basics import adjoint, hermitian_part

Elementwise = Callable[[Array], Array]


class Eigenframe(eqx.Module):
    """A matrix written as `vectors @ (diag(values) + drift) @ vectors†`.

    `values` ascend and have no derivative. `drift` is zero and has one.
    """

    values: Array
    vectors: Array
    drift: Array

    def function(self, f: Elementwise) -> Array:
        """Return f of the matrix, in the frame's own basis."""
        value, slope, curvature = taylor_coefficients(f, self.values)
        gaps = self.values[:, None] - self.values
        # Divided differences of close values: the trapezoid rule, with its end correction.
        first = (slope[:, None] + slope) / 2 - gaps * (curvature[:, None] - curvature) / 12
        drift = self.drift
        second = (curvature[:, None] + curvature) * (drift @ drift) + (drift * curvature) @ drift
        return jnp.diag(value) + first * drift + second / 6

    def to_own_basis(self, matrix: Array) -> Array:
        """Undo `to_given_basis`."""
        return adjoint(self.vectors) @ matrix @ self.vectors

    def to_given_basis(self, matrix: Array) -> Array:
        """Take a matrix, or a stack of them, from the frame's basis to the original one."""
        return self.vectors @ matrix @ adjoint(self.vectors)


def eigenframe(matrix: Array, scale: Elementwise) -> Eigenframe:
    """Diagonalise the Hermitian part of `matrix`.

    `scale(values)` is the distance over which the functions to be taken vary, near each value.
    """
    matrix = hermitian_part(matrix)
    values, vectors = diagonalise(matrix)
    # Second derivatives lose eps / gap² to a rotation and gap² to a series; this balances them.
    reach = quarter_digits() * jax.lax.stop_gradient(scale(values))
    close = jnp.abs(values - values[:, None]) <= jnp.minimum(reach, jnp.reshape(reach, (-1, 1)))
    return follow_frame(matrix, values, vectors, close)


def diagonalise(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a Hermitian matrix, without derivatives."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix), symmetrize_input=False)
    return values, vectors


def follow_frame(matrix: Array, values: Array, vectors: Array, close: Array) -> Eigenframe:
    """Give a diagonalisation its derivatives, with no rotation between `close` or equal values."""
    gaps = values - values[:, None]
    apart = ~close & (jnp.abs(gaps) > resolution(values))
    inverse_gaps = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return Eigenframe(values, *_follow(matrix, vectors, inverse_gaps))


def resolution(values: Array) -> Array:
    """Return the distance below which computed eigenvalues differ by rounding alone."""
    return 4 * len(values) * epsilon() * jnp.abs(values).max()


def on_support(f: Elementwise, threshold: Array) -> Elementwise:
    """Return the function that is `f` above `threshold`, and flat zero at and below it."""
    # The inner `where` keeps f's singularity at zero out of the derivatives. NaN passes through.
    return lambda x: jnp.where(x <= threshold, 0, f(jnp.where(x <= threshold, 1, x)))


def taylor_coefficients(f: Elementwise, x: Array) -> tuple[Array, Array, Array]:
    """Return f, f′ and f″ at each element of `x`."""
    ones = jnp.ones_like(x)
    (value, slope), (_, curvature) = jax.jvp(lambda y: jax.jvp(f, (y,), (ones,)), (x,), (ones,))
    return value, slope, curvature


@custom_jvp
def _follow(matrix: Array, vectors: Array, inverse_gaps: Array) -> tuple[Array, Array]:
    """Return the vectors and the drift, as functions of the matrix."""
    # A constant zero would not be batched with the matrix, as its derivative is.
    return vectors, 0 * matrix


@custom_jvp
def _follow_again(matrix: Array, vectors: Array, inverse_gaps: Array) -> tuple[Array, Array]:
    """Return the same inside a first derivative. The two are kept apart to count the order."""
    return vectors, 0 * matrix


@custom_jvp
def _refuse_derivative(matrix: Array) -> Array:
    return 0 * matrix


@full_precision
def _turn(vectors: Array, drift: Array, inverse_gaps: Array, change: Array) -> tuple[Array, Array]:
    """Return how the vectors and the drift move when the matrix moves by `change`."""
    change = adjoint(vectors) @ change @ vectors
    rotation = inverse_gaps * change
    change = change + drift @ rotation - rotation @ drift
    return vectors @ (inverse_gaps * change), jnp.where(inverse_gaps == 0, change, 0)


@_follow.defjvp
def _follow_jvp(primals: tuple, tangents: tuple) -> tuple:
    vectors, drift = frame = _follow_again(*primals)
    return frame, _turn(vectors, drift, primals[2], tangents[0])


@_follow_again.defjvp
def _follow_again_jvp(primals: tuple, tangents: tuple) -> tuple:
    matrix, vectors, inverse_gaps = primals
    drift = _refuse_derivative(matrix)
    return (vectors, drift), _turn(vectors, drift, inverse_gaps, tangents[0])


@_refuse_derivative.defjvp
def _refuse_derivative_jvp(primals: tuple, tangents: tuple) -> NoReturn:
    raise NotImplementedError(
        "A function of a Hermitian matrix has first and second derivatives, but no third."
    )
