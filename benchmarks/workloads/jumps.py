"""1000 trajectories of a driven cavity of ten levels with a qubit in it."""

import sys

import jax
import numpy as np
import qutip

import dqme
from benchmarks.timing import (
    arithmetic,
    compare,
    gradient_cost,
    growth,
    measure,
)
from benchmarks.workloads.spectrum import RATES, SIGMA, A, hamiltonian, qutip_jumps

COUNT, DRIVE = 1000, 0.5
TIMES = np.linspace(0, 20, 41)
GROUND = np.eye(20)[0]


def cavity(drive, rates):
    return dqme.Lindblad(hamiltonian(drive), [A, SIGMA], rates)


def photons(drive, rates, count=COUNT):
    key = jax.random.key(0)
    return dqme.trajectories(cavity(drive, rates), GROUND, TIMES, [A.T @ A], count=count, key=key)


@jax.jit
@jax.value_and_grad
def final_and_gradient(parameters):
    return photons(*parameters).expects[0, -1].real


def with_qutip(layout, **options):
    H, n = (qutip.Qobj(op).to(layout) for op in (hamiltonian(DRIVE), A.T @ A))
    jumps, options = [op.to(layout) for op in qutip_jumps()], options | {"progress_bar": False}
    result = qutip.mcsolve(
        H, qutip.Qobj(GROUND), TIMES, jumps, e_ops=[n], ntraj=COUNT, seeds=0, options=options
    )
    return np.array(result.expect)


def run():
    value = measure(lambda: photons(DRIVE, RATES))
    exact = dqme.evolve(cavity(DRIVE, RATES), GROUND, TIMES, [A.T @ A]).expects
    # Before the first jumps the spread is tiny, and so is poorly estimated.
    error = value.result.errors.max()
    if not np.abs(value.result.expects - exact).max() <= 4 * error:
        sys.exit("jumps: the mean is more than four standard errors from the master equation")
    # Diagonalising is its fastest integrator here, several times the speed of its default.
    peer = measure(lambda: with_qutip("csr", method="diag"))
    tolerance = 4 * np.sqrt(2) * error / np.abs(exact).max()
    compare(
        "jumps", value, "QuTiP", peer, tolerance=tolerance, needed=5, answer=lambda r: r.expects
    )
    gradient = measure(lambda: final_and_gradient((DRIVE, RATES)))
    gradient_cost(value, gradient)
    growth("trajectories", value, measure(lambda: photons(DRIVE, RATES, 10 * COUNT)))
    arithmetic(lambda: photons(DRIVE, RATES).expects, value)
