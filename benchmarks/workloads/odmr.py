"""A steady-state scan of a seven-level NV centre over 2000 microwave frequencies."""

import jax
import numpy as np
import qutip

import dqme
from benchmarks.timing import arithmetic, compare, gradient_cost, growth, measure
from benchmarks.workloads.spectrum import liouvillian

G0, GP, GM, E0, EP, EM, SINGLET = range(7)
FREQUENCIES = np.linspace(2800, 2940, 2000)


def flip(i, j):
    return np.outer(np.eye(7)[i], np.eye(7)[j])


SPIN = flip(GP, GP) - flip(GM, GM)
DRIVE = sum(flip(G0, g) + flip(g, G0) for g in (GP, GM))
SWEPT = -2 * np.pi * SPIN @ SPIN
EXCITED = sum(flip(e, e) for e in (E0, EP, EM))
CHANNELS = [
    *((flip(g + 3, g), 5.0) for g in (G0, GP, GM)),
    *((flip(g, g + 3), 65.0) for g in (G0, GP, GM)),
    *((flip(SINGLET, e), rate) for e, rate in ((E0, 11.0), (EP, 80.0), (EM, 80.0))),
    *((flip(g, SINGLET), rate) for g, rate in ((G0, 3.0), (GP, 1.3), (GM, 1.3))),
    (SPIN, 2.0),
]
JUMPS = [jump for jump, _ in CHANNELS]
PARAMS = {
    "splitting": 2870.0,
    "zeeman": 28.0,
    "rabi": 1.5,
    "rates": np.array([r for _, r in CHANNELS]),
}


def hamiltonian(p):
    return 2 * np.pi * (p["splitting"] * SPIN @ SPIN + p["zeeman"] * SPIN + p["rabi"] * DRIVE)


@jax.jit
def signal(p, frequencies):
    centre = dqme.Lindblad(hamiltonian(p), JUMPS, p["rates"])
    return dqme.steady_state_scan(centre, SWEPT, frequencies, [EXCITED])[0].real


@jax.jit
def signal_and_gradient(p, frequencies):
    value, pull_back = jax.vjp(lambda p: signal(p, frequencies), p)
    return value, pull_back(value)


def with_qutip():
    # The Liouvillian is built once and shifted, which is faster than building it at each point.
    jumps = [qutip.Qobj(np.sqrt(rate) * jump) for jump, rate in CHANNELS]
    constant = qutip.liouvillian(qutip.Qobj(hamiltonian(PARAMS)), jumps)
    slope, excited = qutip.liouvillian(qutip.Qobj(SWEPT)), qutip.Qobj(EXCITED)
    states = (qutip.steadystate(constant + f * slope, method="svd") for f in FREQUENCIES)
    return np.array([qutip.expect(excited, state) for state in states])


def with_numpy():
    """Sum over the poles of the steady state in the frequency, with no check of the result."""
    constant = liouvillian(hamiltonian(PARAMS), [np.sqrt(rate) * op for op, rate in CHANNELS])
    slope, centre = liouvillian(SWEPT, []), FREQUENCIES.mean()
    system = constant + centre * slope
    system[0], slope[0] = np.eye(7).ravel(), 0
    inverse = np.linalg.inv(system)
    poles, vectors = np.linalg.eig(inverse @ slope)
    residues = (EXCITED.ravel() @ vectors) * np.linalg.solve(vectors, inverse[:, 0])
    return (1 / (1 + (FREQUENCIES - centre)[:, None] * poles) @ residues).real


def run():
    value = measure(lambda: signal(PARAMS, FREQUENCIES))
    gradient = measure(lambda: signal_and_gradient(PARAMS, FREQUENCIES))
    peer = measure(with_qutip)
    compare("odmr", value, "QuTiP", peer, tolerance=1e-8, needed=50)
    compare(
        "odmr + gradient", gradient, "QuTiP", peer, tolerance=1e-8, needed=25, answer=lambda r: r[0]
    )
    compare("odmr", value, "NumPy poles", measure(with_numpy), tolerance=1e-8, needed=1)
    gradient_cost(value, gradient)
    many = np.linspace(2800, 2940, 20000)
    growth("frequencies", value, measure(lambda: signal(PARAMS, many)))
    arithmetic(lambda: signal(PARAMS, FREQUENCIES), value)
