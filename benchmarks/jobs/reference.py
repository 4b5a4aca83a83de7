"""Tight answers from NumPy and SciPy alone. A density matrix is flattened by rows."""

import itertools
import math

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import spsolve

from benchmarks.jobs.model import Sliced

RTOL, ATOL = 1e-13, 1e-15
SAMPLES_PER_PERIOD = 128


def curve(model):
    static, drives = _terms(model)
    states = _integrate(static, drives, _initial(model), model.times)
    return _measure(model, states, states)


def curve_and_slope(model):
    """Return also the derivative by the factor of a `Gradient`, from the sensitivity equation."""

    def with_tangent(matrix, scaled):
        return sp.block_array([[matrix, None], [scaled, matrix]], format="csr")

    static, drives = _terms(model)
    static = with_tangent(static, None if drives else _coherent(model, model.hamiltonian))
    drives = [(signal, with_tangent(matrix, matrix)) for signal, matrix in drives]
    start = np.kron([1, 0], _initial(model))
    states, tangents = np.hsplit(_integrate(static, drives, start, model.times), 2)
    slope = _measure(model, states, tangents)
    return _measure(model, states, states), 2 * slope if model.stays_a_ket else slope


def steady_state(model):
    liouvillian, d = _terms(model)[0], len(model.hamiltonian)
    # The trace replaces one equation, which trace preservation makes redundant.
    system = sp.vstack([sp.csr_array(np.eye(d).reshape(1, -1)), liouvillian[1:]], format="csc")
    return spsolve(system, np.eye(1, d * d)[0]).reshape(d, d)


def closed_correlation(model, earlier):
    unitaries = expm(-1j * model.times[:, None, None] * model.hamiltonian)
    left, right = unitaries @ model.state, unitaries @ (earlier @ model.state)
    return np.vecdot(left, right @ model.observable.T)


def floquet_markov(model, period, coupling, spectrum):
    """Solve the secular equation at whole periods, from a ket, where no two gaps are equal."""
    energies, modes = _floquet_modes(model, period)
    elements = np.fft.fft(modes.conj().mT @ coupling @ modes, axis=0, norm="forward")
    sidebands = 2 * np.pi * np.fft.fftfreq(len(modes), period / len(modes))
    emitted = energies - energies[:, None] - sidebands[:, None, None]
    rates = np.sum(spectrum(emitted) * np.abs(elements) ** 2, axis=0)
    diagonals, losses = elements.diagonal(axis1=1, axis2=2), rates.sum(axis=0)
    exponents = (diagonals.T * spectrum(-sidebands)) @ diagonals.conj()
    exponents += 1j * (energies - energies[:, None]) - (losses + losses[:, None]) / 2

    ket, observable = (
        modes[0].conj().T @ model.state,
        modes[0].conj().T @ model.observable @ modes[0],
    )
    times, levels = model.times[:, None, None], np.arange(len(ket))
    states = np.outer(ket, ket.conj()) * np.exp(exponents * times)
    states[:, levels, levels] = expm((rates - np.diag(losses)) * times) @ np.abs(ket) ** 2
    return np.einsum("ab,tba->t", observable, states).real


def _floquet_modes(model, period):
    """Return the quasi-energies, and the modes as columns at equal steps through a period."""
    static, drives = _terms(model)
    times, d = np.linspace(0, period, SAMPLES_PER_PERIOD + 1), len(model.state)
    unitaries = np.stack([_integrate(static, drives, ket, times) for ket in np.eye(d)], axis=-1)
    multipliers, vectors = np.linalg.eig(unitaries[-1])
    energies = -np.angle(multipliers) / period
    return energies, (unitaries @ vectors * np.exp(1j * energies * times[:, None, None]))[:-1]


def _coherent(model, hamiltonian):
    """Return the matrix by which a Hamiltonian, Hermitian or effective, moves the state."""
    left = sp.csr_array(-1j * hamiltonian)
    if model.stays_a_ket:
        return left
    one = sp.eye_array(len(hamiltonian))
    return sp.kron(left, one, "csr") + sp.kron(one, left.conj(), "csr")


def _terms(model):
    """Return the constant matrix of the equation, and each signal with its matrix."""
    effective = model.hamiltonian - 0.5j * sum(jump.conj().T @ jump for jump in model.jumps)
    jumps = (sp.kron(jump, jump.conj(), "csr") for jump in map(sp.csr_array, model.jumps))
    drives = [(signal, _coherent(model, operator)) for signal, operator in model.drives]
    return sum(jumps, _coherent(model, effective)), drives


def _initial(model):
    if model.stays_a_ket or model.state.ndim == 2:
        return model.state.ravel()
    return np.kron(model.state, model.state.conj())


def _measure(model, bras, states):
    """Return Re ⟨bra|O|state⟩ at each time for kets, and Re Tr(O state) for density matrices."""
    if model.stays_a_ket:
        return np.vecdot(bras, states @ model.observable.T).real
    return (states @ model.observable.T.ravel()).real


def _integrate(static, drives, start, times):
    """Return the state at each time, starting afresh at every edge of a sliced signal."""

    def value(signal, t, piece_start):
        if isinstance(signal, Sliced):
            return np.r_[0, signal.values, 0][np.searchsorted(signal.edges, piece_start, "right")]
        return signal.formula(t, math)

    def slope(t, x, piece_start):
        return sum((value(s, t, piece_start) * (matrix @ x) for s, matrix in drives), static @ x)

    edges = [edge for s, _ in drives if isinstance(s, Sliced) for edge in s.edges]
    stops = np.unique(np.clip([times[0], *edges, times[-1]], times[0], times[-1]))
    # No step is longer than the saved times are apart, so that none passes over a pulse.
    options = {"rtol": RTOL, "atol": ATOL, "max_step": np.diff(times).max()}
    x, saved = start.astype(complex), []
    for begin, end in itertools.pairwise(stops):
        wanted = np.r_[times[(begin <= times) & (times < end)], end]
        solution = solve_ivp(slope, (begin, end), x, "DOP853", wanted, args=(begin,), **options)
        if not solution.success:
            raise RuntimeError(f"The reference failed: {solution.message}")
        *inside, x = solution.y.T
        saved += inside
    return np.array([*saved, x])
