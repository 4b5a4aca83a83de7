"""The steady state of two coupled Kerr modes of 12 levels each, from dense arrays."""

import jax
import numpy as np
import qutip

import dqme
from benchmarks.timing import arithmetic, compare, gradient_cost, growth, measure

LEVELS = 12


def model(drive, levels=LEVELS):
    lower, one = np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(levels)
    a, b = np.kron(lower, one), np.kron(one, lower)
    static = sum(0.5 * c.T @ c + 0.1 * c.T @ c.T @ c @ c for c in (a, b)) + 0.5 * (
        a.T @ b + b.T @ a
    )
    return static + drive * (a + a.T), [a, b]


@jax.jit
def with_dqme(H, jumps):
    return dqme.steady_state(dqme.Lindblad(H, jumps))


def with_qutip(H, jumps):
    H, *jumps = (qutip.Qobj(op).to("csr") for op in (H, *jumps))
    return qutip.steadystate(H, jumps).full()


def run():
    small, large = model(1.0), model(1.0, 21)
    value, peer = measure(lambda: with_dqme(*small)), measure(lambda: with_qutip(*small), seconds=0)
    compare("kerr", value, "QuTiP", peer, tolerance=1e-6, needed=10)
    slope = jax.jit(jax.grad(lambda drive: with_dqme(*model(drive))[0, 0].real))
    gradient_cost(value, measure(lambda: slope(1.0)))
    growth("matrix entries", value, measure(lambda: with_dqme(*large), seconds=0))
    arithmetic(lambda: with_dqme(*small), value)
