"""The Doppler average of a ladder atom at 200 detunings, with lines 400 times narrower than it."""

import jax
import numpy as np

import dqme
from benchmarks.timing import compare, gradient_cost, growth, measure

DETUNINGS, WIDTH, RATES = np.linspace(-30, 30, 200), 200.0, [6, 0.5]
JUMPS = [np.outer(np.eye(3)[i], np.eye(3)[i + 1]) for i in range(2)]
DRIVE = 0.25 * (JUMPS[0] + JUMPS[0].T) + 3 * (JUMPS[1] + JUMPS[1].T)
UPPER, DOPPLER = np.diag([0.0, 1, 1]), np.diag([0, 1, -0.6])


@jax.jit
def with_dqme(detunings, width):
    def coherence(detuning):
        atom = dqme.Lindblad(DRIVE - detuning * UPPER, JUMPS, RATES)
        return dqme.steady_state_average(atom, DOPPLER, width, JUMPS[:1])[0]

    return jax.vmap(coherence)(detunings)


def with_numpy():
    one, z = np.eye(3), np.linspace(-7, 7, 12001)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

    def commutator(H):
        return -1j * (np.kron(H, one) - np.kron(one, H.T))

    base = commutator(DRIVE)
    for rate, L in zip(RATES, JUMPS, strict=True):
        base += rate * (np.kron(L, L) - (np.kron(L.T @ L, one) + np.kron(one, L.T @ L)) / 2)
    base[0] = one.ravel()  # the trace, in a row that neither shift touches
    moving = base + WIDTH * z[:, None, None] * commutator(DOPPLER)
    states = (np.linalg.solve(moving - d * commutator(UPPER), np.eye(9)[0]) for d in DETUNINGS)
    return np.array([weights @ rho[:, 3] for rho in states])


def run():
    value, peer = measure(lambda: with_dqme(DETUNINGS, WIDTH)), measure(with_numpy, seconds=0)
    compare("doppler", value, "NumPy on a grid", peer, tolerance=1e-6, needed=20)
    slope = jax.jit(jax.grad(lambda shift, w: with_dqme(DETUNINGS + shift, w).imag.var(), (0, 1)))
    gradient_cost(value, measure(lambda: slope(0.0, WIDTH)))
    more = np.linspace(-30, 30, 2000)
    growth("detunings", value, measure(lambda: with_dqme(more, WIDTH)))
