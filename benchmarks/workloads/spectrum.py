"""The emission of a driven cavity of ten levels with a qubit in it, at 1000 frequencies."""

import jax
import numpy as np
import qutip

import dqme
from benchmarks.timing import arithmetic, compare, gradient_cost, growth, measure

A = np.kron(np.diag(np.sqrt(np.arange(1.0, 10)), 1), np.eye(2))
SIGMA = np.kron(np.eye(10), np.eye(2, k=1))
RATES = np.array([0.3, 0.1])
FREQUENCIES = np.linspace(-4, 4, 1000)


def hamiltonian(drive):
    return 0.1 * A.T @ A + A.T @ SIGMA + A @ SIGMA.T + drive * (A + A.T)


def qutip_jumps():
    return [qutip.Qobj(np.sqrt(rate) * jump) for jump, rate in zip((A, SIGMA), RATES, strict=True)]


@jax.jit
def emission(drive, rates, frequencies):
    return dqme.emission_spectrum(
        dqme.Lindblad(hamiltonian(drive), [A, SIGMA], rates), A, frequencies
    )


@jax.jit
def emission_and_gradient(drive, rates):
    value, pull_back = jax.vjp(lambda *p: emission(*p, FREQUENCIES), drive, rates)
    return value, pull_back(value)


def with_qutip():
    H, a = qutip.Qobj(hamiltonian(0.25)), qutip.Qobj(A)
    return qutip.spectrum(H, FREQUENCIES, qutip_jumps(), a.dag(), a, solver="es")


def liouvillian(H, jumps):
    """Return the matrix on Re ρ + Im ρ, which is real and so quicker to decompose."""
    d = len(H)
    k, one = -1j * H - sum(jump.conj().T @ jump for jump in jumps) / 2, np.eye(d)
    left, right = np.array([k, one, *jumps]), np.array([one, k, *jumps]).conj()
    terms = np.tensordot(left, right, (0, 0)).transpose(0, 2, 1, 3)
    return (terms.real + terms.imag.swapaxes(2, 3)).reshape(d * d, d * d)


def with_numpy():
    """Sum over the poles of the resolvent, with no check of the result."""
    matrix = liouvillian(hamiltonian(0.25), np.sqrt(RATES)[:, None, None] * [A, SIGMA])
    poles, vectors = np.linalg.eig(matrix)
    steady = np.argmin(np.abs(poles))
    x = vectors[:, steady].real.reshape(A.shape)
    source = A @ ((1 + 1j) * x + (1 - 1j) * x.T) / (2 * x.trace())
    row, column = (((1 - 1j) * op + (1 + 1j) * op.T).ravel() / 2 for op in (A.T, source))
    residues = np.delete((row @ vectors) * np.linalg.solve(vectors, column), steady)
    return 2 * (1 / (1j * FREQUENCIES[:, None] - np.delete(poles, steady)) @ residues).real


def run():
    value = measure(lambda: emission(0.25, RATES, FREQUENCIES))
    gradient = measure(lambda: emission_and_gradient(0.25, RATES))
    peer = measure(with_qutip)
    compare("spectrum", value, "QuTiP", peer, tolerance=1e-8, needed=2)
    compare(
        "spectrum + gradient",
        gradient,
        "QuTiP",
        peer,
        tolerance=1e-8,
        needed=1.2,
        answer=lambda r: r[0],
    )
    compare("spectrum", value, "NumPy poles", measure(with_numpy), tolerance=1e-8, needed=1)
    gradient_cost(value, gradient)
    many = np.linspace(-4, 4, 10000)
    growth("frequencies", value, measure(lambda: emission(0.25, RATES, many)))
    arithmetic(lambda: emission(0.25, RATES, FREQUENCIES), value)
