"""Jump operators and rates between the eigenstates of a Hamiltonian."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import kernel
from dqme.baths.noise import Noise
from dqme.linalg.basics import adjoint
from dqme.linalg.eigenproblems.gaps import gaps_of
from dqme.linalg.eigenproblems.hermitian import Eigenframe, eigenframe, resolution


def equal_frequency_tolerance(energies: Array) -> Array:
    """Return the rounding in a difference of two gaps."""
    return 4 * resolution(energies)


def _transitions(hamiltonian: Array, couplings: Array) -> tuple[Eigenframe, Array, Array]:
    """Return the eigenbasis, the couplings in it, and the frequency of each transition."""
    frame = eigenframe(hamiltonian, jnp.zeros_like)
    shifts = frame.drift.diagonal().real
    return frame, frame.to_own_basis(couplings), gaps_of(frame.values) + shifts - shifts[:, None]


@kernel
def pauli_rates(hamiltonian: Array, couplings: Array, noise: Noise) -> Array:
    """Return the rate from eigenstate b to eigenstate a, at [a, b]."""
    _, couplings, gaps = _transitions(hamiltonian, couplings)
    couplings = jnp.where(jnp.eye(len(gaps), dtype=bool), 0, couplings)
    return jnp.sum(couplings.conj() * noise.weigh(noise.spectrum(gaps), couplings), axis=0).real


@kernel
def lindblad_terms(
    hamiltonian: Array, couplings: Array, noise: Noise, lamb_shift: bool
) -> tuple[Array, Array, Array]:
    """Return the shifted Hamiltonian, and a jump and a rate for each coupling and transition.

    Of transitions with equal frequency, the first has the jump of them all and the others none.
    """
    frame, couplings, gaps = _transitions(hamiltonian, couplings)
    d, tolerance = len(gaps), equal_frequency_tolerance(frame.values)
    order = jnp.argsort(jax.lax.stop_gradient(gaps).ravel())
    new = jnp.diff(gaps.ravel()[order], prepend=-jnp.inf) > tolerance
    groups = jnp.zeros(d * d, int).at[order].set(jnp.cumsum(new) - 1)
    members = (groups == jnp.arange(d * d - d + 1)[:, None]).reshape(-1, d, d)
    frequencies = jnp.sum(members * gaps, axis=(1, 2)) / jnp.maximum(members.sum(axis=(1, 2)), 1)

    def channels(weights: Array, member: Array) -> tuple[Array, Array]:
        rates, jumps = noise.independent(weights, member * couplings)
        # An infinite rate is no harm to a jump that is zero, and otherwise stays to be seen.
        idle = jnp.abs(jumps).max(axis=(1, 2)) <= resolution(couplings.ravel())
        return jnp.where(idle & jnp.isinf(rates), 0, rates), jumps

    rates, jumps = jax.vmap(channels)(noise.spectrum(frequencies).T, members)
    if lamb_shift:
        weighted = noise.weigh(noise.half_transform(gaps, lamb_shift), couplings)
        product = jnp.where(jnp.abs(gaps) <= tolerance, jnp.sum(couplings @ weighted, axis=0), 0)
        hamiltonian = hamiltonian + frame.to_given_basis((product - adjoint(product)) / 2j)
    return hamiltonian, frame.to_given_basis(jumps.reshape(-1, d, d)), rates.reshape(-1).real
