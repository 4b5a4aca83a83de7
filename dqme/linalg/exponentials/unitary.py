"""Unitary matrices: many small steps of the Magnus series at once.

Exponents are traceless and anti-Hermitian, in stacks of shape (d, d, steps). Those of two levels
are kept as real vectors v, in stacks (3, 1, steps), which stand for i v·σ / √2 and have its norm.
Their commutator is a cross product, and their exponential needs no matrix product.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme.linalg.basics import magnitude, weighted_sum
from dqme.linalg.exponentials.squaring import series_increment

# The four Lobatto points of a step. They include its ends, so no jump can hide from them.
STEP_NODES = np.array([0, 0.5 - 0.1 * 5**0.5, 0.5 + 0.1 * 5**0.5, 1])
# From the values there to the first Taylor coefficients, about the middle, of the best parabola.
_ROOTS = np.sqrt(np.array([1, 5, 5, 1]) / 12)
_MOMENTS = np.linalg.pinv(np.vander(STEP_NODES - 0.5, 3)[:, ::-1] * _ROOTS[:, None]) * _ROOTS
# A last row gives the cubic part that the parabola leaves.
_MOMENTS = np.vstack([_MOMENTS, [-1, 0, 0, 1] - _MOMENTS[1]])
# The series for two levels are exact to 1e-14 up to this norm.
LARGEST_STEP = 0.5


def _product(a: Array, b: Array) -> Array:
    """Multiply stacks of shape (d, d, steps), whose last axis lets small ones vectorise."""
    if len(a) > 4:
        return jnp.einsum("ijs,jks->iks", a, b)
    return jnp.sum(a[:, :, None] * b, axis=1)


def _as_vectors(terms: Array) -> Array:
    parts = [terms[:, 0, 1].imag, terms[:, 0, 1].real, terms[:, 0, 0].imag]
    return 2**0.5 * jnp.stack(parts, axis=1)[..., None]


def _commutator(a: Array, b: Array) -> Array:
    if not jnp.iscomplexobj(a):
        return 2**0.5 * jnp.cross(b, a, axis=0)
    product = _product(a, b)  # both are anti-Hermitian
    return product - product.conj().swapaxes(0, 1)


def magnus_exponents(weights: list[Array], terms: Array) -> tuple[Array, Array, list[Array]]:
    """Return the sixth-order exponents, their errors, and the integrals of the weights, by step.

    The generator is a sum of complex `terms`, shape (m, d, d). Their real `weights`, each of
    shape (4, steps), are those at the `STEP_NODES` of each step, times the step's length. The
    error is what an exponent adds to that of fourth order.
    """
    # One product reads each signal, or XLA would evaluate it again for every use.
    *moments, cubics = zip(*(_MOMENTS.astype(w.dtype) @ w for w in weights), strict=True)
    directions = _as_vectors(terms) if terms.shape[-1] == 2 else terms
    a1, a2, a3 = (weighted_sum(row, directions[..., None]) for row in moments)
    c1 = _commutator(a1, a2)
    c2 = _commutator(a1, 2 * a3 + c1) * (-1 / 60)
    correction = _commutator(c1 - 20 * a1 - a3, a2 + c2) * (1 / 240)
    # The cubic part of the generator is tiny if it is smooth, and reveals a jump if it is not.
    jump = 1e-4 * weighted_sum(map(magnitude, cubics), magnitude(terms).max(axis=(1, 2)))
    integrals = [mean + bend * (1 / 12) for mean, _, bend in zip(*moments, strict=True)]
    return a1 + a3 * (1 / 12) + correction, norms(correction + c1 * (1 / 12)) + jump, integrals


def norms(a: Array) -> Array:
    """Return the Frobenius norms of a stack of exponents, as a scale."""
    a = jax.lax.stop_gradient(a)
    return jnp.sqrt(jnp.sum(a * a.conj(), axis=(0, 1)).real)


def small_exponentials(a: Array) -> Array:
    """Return the matrices exp(a), shape (d, d, steps), for norms up to `LARGEST_STEP`."""
    if not jnp.iscomplexobj(a):
        return _rotations(*(a[:, 0] * 0.5**0.5))
    return jnp.eye(len(a))[..., None] + jax.vmap(series_increment, 2, 2)(a)


def _rotations(x: Array, y: Array, z: Array) -> Array:
    """Return cos θ + i (x σx + y σy + z σz) sin θ / θ, by series in θ² that are smooth at zero."""
    square = x * x + y * y + z * z

    def series(degree: int) -> Array:
        total = jnp.zeros_like(square)
        for order in range(degree, -1, -2):
            total = 1 / math.factorial(order) - square * total
        return total

    cosine, sinc = series(12), series(11)
    diagonal, corner = jax.lax.complex(cosine, sinc * z), jax.lax.complex(sinc * y, sinc * x)
    return jnp.array([[diagonal, corner], [-corner.conj(), diagonal.conj()]])
