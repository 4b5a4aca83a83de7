"""Multiphoton resonances of a strongly driven qubit: averaged probabilities at 600 detunings."""

import jax
import jax.numpy as jnp
import numpy as np

import dqme
from benchmarks.timing import (
    arithmetic,
    compare,
    gradient_cost,
    growth,
    measure,
)

TUNNELLING, FREQUENCY, AMPLITUDE, HARMONICS = 0.2, 1.5, 1.0, 13
DETUNINGS = np.linspace(-6, 6, 600)
SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def with_dqme(detunings, amplitude):
    def probability(detuning):
        static = detuning * SZ / 2 + TUNNELLING * SX
        H = static + dqme.signals.Harmonic(amplitude, FREQUENCY) * SZ
        basis = jnp.linalg.eigh(static)[1]
        return dqme.transition_probabilities(H, 2 * np.pi / FREQUENCY, basis=basis)[1, 0]

    return jax.vmap(probability)(detunings)


def with_numpy():
    """Diagonalise Shirley's matrix, as a real one and for all the detunings in one call."""
    orders = np.arange(-HARMONICS, HARMONICS + 1)
    neighbours = np.abs(orders - orders[:, None]) == 1
    drive = np.kron(np.diag(orders * FREQUENCY), np.eye(2)) + np.kron(
        neighbours, AMPLITUDE * SZ / 2
    )
    static = DETUNINGS[:, None, None] * SZ / 2 + TUNNELLING * SX
    vectors = np.linalg.eigh(drive + np.kron(np.eye(len(orders)), static))[1]
    bases = np.linalg.eigh(static)[1].swapaxes(1, 2)[:, None]
    weights = (bases @ vectors.reshape(len(DETUNINGS), len(orders), 2, -1)) ** 2
    return np.sum(weights[:, :, 1].sum(axis=1) * weights[:, HARMONICS, 0], axis=1)


def run():
    compiled = jax.jit(with_dqme)
    slope = jax.jit(jax.grad(lambda amplitude: jnp.sum(with_dqme(DETUNINGS, amplitude) ** 2)))
    value, gradient = (
        measure(lambda: compiled(DETUNINGS, AMPLITUDE)),
        measure(lambda: slope(AMPLITUDE)),
    )
    compare("multiphoton", value, "NumPy", measure(with_numpy), tolerance=1e-6, needed=5)
    gradient_cost(value, gradient)
    many = np.linspace(-6, 6, 6000)
    growth("detunings", value, measure(lambda: compiled(many, AMPLITUDE)))
    arithmetic(lambda: compiled(DETUNINGS, AMPLITUDE), value)
