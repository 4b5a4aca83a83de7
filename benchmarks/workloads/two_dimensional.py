"""The 2D spectrum of a dimer, 64 × 64 frequencies at 10 waiting times, by Redfield and by HEOM."""

import functools

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import dqme
from benchmarks.timing import compare, gradient_cost, measure

# Energies are in cm⁻¹, which makes the unit of time 5.3 ps.
A, B = (np.asarray(dqme.embed(dqme.sigmam(), i, [2, 2])).real for i in range(2))
SITES, DIPOLE, GROUND = [A.T @ A, B.T @ B], A + 0.6 * B, np.diag([0.0, 0, 0, 1])
H = 12280 * SITES[0] + 12520 * SITES[1] + 100 * (A.T @ B + B.T @ A)
GRID, WAITING = np.linspace(12000, 12800, 64), np.linspace(0, 0.18, 10)
MODELS = {"Redfield": dqme.Redfield, "HEOM": functools.partial(dqme.HEOM, depth=5, terms=1)}


def dimer(name, reorganization):
    return MODELS[name](H, SITES, dqme.baths.DrudeLorentz(reorganization, 53.0, 104.0))


def absorptive(name, reorganization):
    generator = dimer(name, reorganization)
    return dqme.two_dimensional_spectrum(generator, DIPOLE, GROUND, GRID, WAITING, GRID).absorptive


def with_scipy(matrix):
    """Factorise once at each frequency, for both pulses; the rephasing state is an adjoint."""
    size, count = matrix.shape[0], matrix.shape[0] // 16
    first, mirror = np.eye(count)[0], np.arange(size).reshape(4, 4, -1).swapaxes(0, 1).ravel()
    up, down = (
        scipy.sparse.kron(np.kron(np.eye(4), op) - np.kron(op.T, np.eye(4)), np.eye(count), "csr")
        for op in (DIPOLE.T, DIPOLE)
    )
    source, row = up @ np.kron(GROUND.ravel(), first) + 0j, np.kron(DIPOLE.ravel(), first) + 0j
    if scipy.sparse.issparse(matrix):
        one = scipy.sparse.eye_array(size, format="csc")
        factors = [scipy.sparse.linalg.splu(-1j * w * one - matrix, "MMD_AT_PLUS_A") for w in GRID]
        x = np.array([lu.solve(source) for lu in factors])
        rows = np.array([lu.solve(row, "T") for lu in factors])
        # Only what has no carrier is populated, and the rest would slow the propagation.
        slow = np.abs(matrix.diagonal().imag) < GRID[0] / 2
        step = scipy.linalg.expm(WAITING[1] * matrix[slow][:, slow].toarray())
    else:
        systems, slow = -1j * GRID[:, None, None] * np.eye(size) - matrix, slice(None)
        x, rows = np.linalg.solve(systems, source), np.linalg.solve(systems.mT, row)
        step = scipy.linalg.expm(WAITING[1] * matrix)
    x = down @ x.T
    x, rows, spectra = (x + x[mirror].conj())[slow], (rows @ up)[:, slow], []
    for _ in WAITING:
        spectra.append((rows @ x).real.T)
        x = step @ x
    return np.array(spectra)


def run():
    for name in MODELS:
        matrix = np.asarray(dimer(name, 20.0).matrix())
        matrix = scipy.sparse.csc_array(matrix) if name == "HEOM" else matrix
        spectrum = jax.jit(functools.partial(absorptive, name))
        ours = measure(functools.partial(spectrum, 20.0))
        peer = measure(functools.partial(with_scipy, matrix))
        compare(f"2D, {name}", ours, "SciPy", peer, tolerance=1e-8, needed=1)
        slope = jax.jit(jax.value_and_grad(lambda x, f=spectrum: f(x).var()))
        gradient_cost(ours, measure(functools.partial(slope, 20.0)))
