"""Seeded complex models, and plain NumPy and SciPy references for them."""

import itertools

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.stats

import dqme

SX, SY, SZ = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SM = np.array([[0, 0], [1, 0]])
EXCITED, GROUND = np.eye(2)
P_EXCITED = np.diag(EXCITED)


def close(actual, expected, atol=1e-10, rtol=0):
    assert np.shape(actual) == np.shape(expected) or np.ndim(expected) == 0
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def matrix(d, seed):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(d, d)) + 1j * rng.normal(size=(d, d))) / np.sqrt(2 * d)


def banded(d, seed):
    return np.triu(np.tril(matrix(d, seed), 2), -1) * np.sqrt(d) / 2


def scattered(d, seed):
    return matrix(d, seed) * (np.random.default_rng(seed).random((d, d)) < 2 / d) * np.sqrt(d) / 2


def hermitian(d, seed):
    return matrix(d, seed) + matrix(d, seed).conj().T


def unitary(d, seed):
    return scipy.stats.unitary_group.rvs(d, random_state=seed)


def ket(d, seed):
    return unitary(d, seed)[:, 0]


def state(d, seed):
    rho = matrix(d, seed) @ matrix(d, seed).conj().T
    return (rho + rho.conj().T) / (2 * np.trace(rho).real)


def rotate(u, op):
    return u @ op @ u.conj().T


def flip(d, i, j):
    return np.outer(np.eye(d)[i], np.eye(d)[j])


def model(d=3, seed=0):
    """Return a Hamiltonian, jumps and rates with no symmetry."""
    return hermitian(d, seed), [matrix(d, seed + 100), matrix(d, seed + 200)], np.array([0.7, 0.3])


def atom(rabi, detuning=0.0, decay=1.0):
    return dqme.Lindblad(rabi / 2 * SX + detuning / 2 * SZ, [SM], [decay])


def lindblad_rhs(H, jumps, rates, rho):
    change = -1j * (H @ rho - rho @ H)
    for jump, rate in zip(jumps, rates, strict=True):
        loss = jump.conj().T @ jump
        change = change + rate * (jump @ rho @ jump.conj().T - (loss @ rho + rho @ loss) / 2)
    return change


def vec(rho):
    return np.asarray(rho).reshape(-1, order="F")


def unvec(v):
    return v.reshape(2 * (round(len(v) ** 0.5),), order="F")


def matrix_of(action, d):
    return np.stack([vec(action(unvec(unit))) for unit in np.eye(d * d)], axis=1)


def liouvillian(H, jumps=(), rates=()):
    return matrix_of(lambda rho: lindblad_rhs(H, jumps, rates, rho), len(H))


def exact_states(L, rho, times):
    return np.array([unvec(scipy.linalg.expm(L * t) @ vec(rho)) for t in times])


def exact_steady_state(L):
    rho = unvec(np.linalg.svd(L)[2][-1].conj())
    return rho / np.trace(rho)


def integrated(slope, start, times, edges=()):
    """Solve d state / dt = slope(t, state) with SciPy, restarting at each of the edges."""
    state, states = np.asarray(start, complex), {times[0]: start}
    nodes = sorted({*times, *(edge for edge in edges if times[0] < edge < times[-1])})
    for a, b in itertools.pairwise(nodes):
        inner = np.nextafter([a, b], [b, a])

        def flat(t, y, inner=inner):
            return np.ravel(slope(np.clip(t, *inner), y.reshape(np.shape(start))))

        solution = scipy.integrate.solve_ivp(
            flat, (a, b), state.ravel(), "DOP853", rtol=1e-12, atol=1e-13
        )
        state = states[b] = solution.y[:, -1].reshape(state.shape)
    return np.array([states[t] for t in times])
