"""Kets and density matrices."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_count, as_nonnegative
from dqme._compile import effort_by_size, kernel_with
from dqme.linalg.basics import adjoint
from dqme.linalg.eigenproblems.hermitian import eigenframe, resolution
from dqme.linalg.exponentials.squaring import expm1, project_norm
from dqme.operators.convert import as_complex, as_density, as_operator, checked_hermitian, to_device
from dqme.operators.standard import create


def basis(d: int, i: int) -> Complex[Array, " d"]:
    r"""Return the ket $|i\rangle$ on `d` levels."""
    return to_device(np.arange(as_count(d, "d")) == as_count(i, "i", 0, below=d))


def density_matrix(ket: Complex[ArrayLike, " d"]) -> Complex[Array, "d d"]:
    r"""Return $|\psi\rangle\langle\psi|$, unnormalised. A density matrix is returned as it is."""
    return jnp.asarray(as_density(ket, "ket"))


def coherent(d: int, alpha: Complex[ArrayLike, ""]) -> Complex[Array, " d"]:
    r"""Return $e^{\alpha a^\dagger - \alpha^* a}|0\rangle$, displaced within `d` levels.

    It has unit norm for any `d`, and is a coherent state when `d` is well above $|\alpha|^2$.

    >>> round(float(dqme.expect(dqme.number(30), dqme.coherent(30, 2j)).real), 9)
    4.0
    """
    alpha = as_complex(alpha, "alpha")
    if alpha.ndim:
        raise ValueError(f"alpha has shape {alpha.shape}, but must be a single number.")
    return _displaced_vacuum(alpha, create(d))


@kernel_with(effort_by_size)
def _displaced_vacuum(alpha: Array, raising: Array) -> Array:
    return expm1(alpha * raising - adjoint(alpha * raising), project_norm)[:, 0].at[0].add(1)


def thermal_state(
    H: Complex[ArrayLike, "d d"], temperature: Float[ArrayLike, ""]
) -> Complex[Array, "d d"]:
    r"""Return the Gibbs state $e^{-H/T} / Z$. At $T = 0$ it is the mixture of ground states.

    First and second derivatives are exact at degenerate levels too.

    >>> def polarisation(h):
    ...     return dqme.expect(dqme.sigmax(), dqme.thermal_state(-h * dqme.sigmax(), 0.5)).real
    >>> round(float(jax.grad(polarisation)(0.0)), 9)
    2.0
    """
    hamiltonian = checked_hermitian(as_operator(H, "H"), "H")
    return _gibbs_state(hamiltonian, as_nonnegative(temperature, "temperature"))


@kernel_with(effort_by_size)
def _gibbs_state(hamiltonian: Array, temperature: Array) -> Array:
    frame = eigenframe(hamiltonian, lambda _: temperature)
    frozen = temperature == 0

    def weight(energy: Array) -> Array:
        excess = energy - frame.values[0]
        boltzmann = jnp.exp(-excess / jnp.where(frozen, 1, temperature))
        return jnp.where(frozen, excess <= resolution(frame.values), boltzmann)

    weights = frame.function(weight)
    return frame.to_given_basis(weights / jnp.trace(weights))
