"""Why a bath would make the equation NaN, said in words while the values can still be read."""

import numpy as np
from jaxtyping import Array

from dqme._compile import Effort, effort_by_size, kernel
from dqme._failure import is_traced
from dqme._precision import epsilon
from dqme.baths.noise import Noise
from dqme.linalg.quadrature.hilbert import TOLERANCE

_half_transform = kernel(
    Noise.half_transform, lambda _, gaps, shifted: Effort.LIGHT if shifted else effort_by_size(gaps)
)


def check_spectra(hamiltonian: Array, couplings: Array, noise: Noise, lamb_shift: bool) -> None:
    """Raise if the spectra are unfit at the transition frequencies of a concrete Hamiltonian."""
    if is_traced(hamiltonian, couplings, noise):
        return
    energies, vectors = np.linalg.eigh(hamiltonian)
    gaps = energies - energies[:, None]
    gaps[np.abs(gaps) <= 4 * len(gaps) * epsilon() * np.abs(energies).max()] = 0
    weights = _half_transform(noise, gaps, False)
    if is_traced(weights):
        return
    if noise.is_matrix and not np.isfinite(weights).all():
        raise ValueError(
            "spectra is not a finite, Hermitian and positive matrix at every transition "
            "frequency, as cross spectra must be."
        )
    if (undefined := np.isnan(weights).any(axis=0)).any():
        raise ValueError(
            f"spectra is NaN at the transition frequency {gaps[undefined][0]:.6g}. A spectrum must "
            "be defined at negative frequencies and at zero; those of dqme.baths are."
        )
    if np.isinf(weights).any():
        sizes = np.abs(vectors.conj().T @ couplings @ vectors)
        if np.any(np.isinf(weights) & (sizes > 4 * gaps.size * epsilon() * sizes.max())):
            raise ValueError(
                "spectra diverges at a transition frequency that a coupling has. A sub-Ohmic bath "
                "at a temperature above zero has an infinite S(0), and so no dephasing rate."
            )
    elif lamb_shift and not np.isfinite(_half_transform(noise, gaps, True)).all():
        raise ValueError(
            f"The Lamb shift of spectra did not converge to {TOLERANCE:g}. The spectrum must fall "
            "off at high frequency, and not jump at a transition frequency."
        )
