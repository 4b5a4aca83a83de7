"""The steady state of two coupled Kerr modes of 12 levels each, from dense arrays."""

import jax
import numpy as np
import qutip

import dqme
from benchmarks.timing import compare, duration, measure, note

LOWER, ONE = np.diag(np.sqrt(np.arange(1.0, 12)), 1), np.eye(12)
A, B = np.kron(LOWER, ONE), np.kron(ONE, LOWER)
STATIC = sum(0.5 * c.T @ c + 0.1 * c.T @ c.T @ c @ c for c in (A, B)) + 0.5 * (A.T @ B + B.T @ A)


def with_dqme(drive):
    return dqme.steady_state(dqme.Lindblad(STATIC + drive * (A + A.T), [A, B]))


def with_qutip(drive):
    H, a, b = (qutip.Qobj(op).to("csr") for op in (STATIC + drive * (A + A.T), A, B))
    return qutip.steadystate(H, [a, b]).full()


def run():
    ours = jax.jit(with_dqme)
    value, peer = measure(lambda: ours(1.0)), measure(lambda: with_qutip(1.0), seconds=0)
    compare("kerr", value, "QuTiP", peer, tolerance=1e-6, needed=10)
    slope = jax.jit(jax.value_and_grad(lambda drive: dqme.expect(A.T @ A, ours(drive)).real))
    gradient = measure(lambda: slope(1.0))
    note(f"with the gradient: {duration(gradient.best)}, first call {duration(gradient.first)}")
