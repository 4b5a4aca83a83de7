"""The eigenvectors of a unitary matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme.linalg.basics import hermitian_part
from dqme.linalg.eigenproblems.hermitian import diagonalise, follow_frame


def unitary_frame(u: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Return the eigenphases of `u`, orthonormal eigenvectors, and which phases are equal.

    `eig` would not keep the vectors of a repeated phase orthogonal. They come instead from a
    Cayley transform about a point far from the spectrum. Equal phases share their derivative.
    """
    cosines = jnp.linalg.eigvalsh(jax.lax.stop_gradient(hermitian_part(u)))
    angles = jnp.arccos(jnp.clip(cosines, -1, 1))
    candidates = jnp.concatenate([-angles, angles[::-1], 2 * jnp.pi - angles[:1]])
    widest = jnp.argmax(jnp.diff(candidates))
    centre = (candidates[widest] + candidates[widest + 1]) / 2 - jnp.pi
    w, identity = u * jnp.exp(-1j * centre), jnp.eye(len(u))
    cayley = hermitian_part(2j * jnp.linalg.inv(identity + w) - 1j * identity)

    tangents, vectors = diagonalise(cayley)
    phases = 2 * jnp.arctan(tangents)
    equal = jnp.abs(phases - phases[:, None]) <= tolerance
    frame = follow_frame(cayley, tangents, vectors, equal)
    shifts = (equal / equal.sum(axis=1, keepdims=True)) @ frame.drift.diagonal().real
    return centre + 2 * jnp.arctan(tangents + shifts), frame.vectors, equal
