"""Quasi-energies and Floquet modes."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_real
from dqme._compile import kernel
from dqme._failure import Status, nan_unless, raise_on_failure
from dqme._printing import Printable
from dqme.dynamics.floquet import split_periods
from dqme.floquet.period import as_periodic, integrate_period, phase_tolerance
from dqme.generators.base import Generator
from dqme.linalg.basics import probes
from dqme.linalg.exponentials.unitary import unitary_frame


class FloquetModes(Printable):
    r"""The result of `floquet_modes`: $\psi_j(t) = e^{-i\varepsilon_j t} \phi_j(t)$ are solutions.

    Attributes:
        quasi_energies: The $\varepsilon_j$, ascending in $(-\omega/2, \omega/2]$.
        modes: The periodic $\phi_j$ as orthonormal columns, at time 0 or at each of the times.
    """

    quasi_energies: Float[Array, " d"]
    modes: Complex[Array, "*times d d"]


def floquet_modes(
    hamiltonian: Any, period: Float[ArrayLike, ""], times: Float[ArrayLike, "*times"] | None = None
) -> FloquetModes:
    """Return the quasi-energies and modes of a periodic Hamiltonian.

    The steps adapt to the drive. Quasi-energies that coincide share the mean of their derivatives.

    >>> H = dqme.sigmaz() / 2 + dqme.signals.Harmonic(0.5, 1.0) * dqme.sigmax()
    >>> print(dqme.floquet_modes(H, 2 * jnp.pi).quasi_energies.round(7))
    [-0.2520573  0.2520573]
    """
    equation, period = as_periodic(hamiltonian, period)
    result, status = _floquet_modes(
        equation, period, None if times is None else as_real(times, "times")
    )
    raise_on_failure(status, result)
    return result


def quasi_energy_basis(monodromy: Array, period: Array) -> tuple[Array, Array]:
    """Return the quasi-energies in order, and the modes at time 0."""
    phases, vectors, _ = unitary_frame(monodromy, phase_tolerance())
    # A level at the edge of the zone belongs to its upper end, on whichever side it was rounded.
    turns = jnp.ceil((-jax.lax.stop_gradient(phases) - jnp.pi - phase_tolerance()) / (2 * jnp.pi))
    angles = -phases - 2 * jnp.pi * turns
    angles -= jax.lax.stop_gradient(jnp.maximum(angles - jnp.pi, 0))
    order = jnp.argsort(jax.lax.stop_gradient(angles))
    # The overlap with a fixed vector sets each mode's phase, so that it varies smoothly.
    overlaps = probes(len(vectors)) @ vectors
    return angles[order] / period, (vectors * jnp.abs(overlaps) / overlaps)[:, order]


@kernel
def _floquet_modes(
    equation: Generator, period: Array, times: Array | None
) -> tuple[FloquetModes, Array]:
    within = None if times is None else split_periods(times.reshape(-1), period)[1]
    result = integrate_period(equation, period, within)
    energies, modes = quasi_energy_basis(result.monodromy, period)
    if times is not None and within is not None:
        modes = result.unitaries @ modes * jnp.exp(1j * within[:, None, None] * energies)
        modes = modes.reshape(times.shape + modes.shape[1:])
    return nan_unless(result.status == Status.SUCCESS, FloquetModes(energies, modes)), result.status
