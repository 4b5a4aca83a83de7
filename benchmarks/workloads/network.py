"""The non-secular Redfield matrix of a random network of 24 sites, with a bath on each."""

import functools
import math

import jax
import numpy as np
import qutip

import dqme
from benchmarks.timing import (
    arithmetic,
    compare,
    duration,
    gradient_cost,
    growth,
    measure,
    note,
    peak_memory,
)

ETA, CUTOFF, TEMPERATURE = 0.1, 150.0, 25.0  # meV
QUTIP_METHODS = ("sparse", "dense", "matrix")


def network(sites):
    rng = np.random.default_rng(0)
    hopping = np.triu(rng.normal(0, 50, (sites, sites)), 1)
    H = np.diag(rng.normal(0, 100, sites)) + hopping + hopping.T
    return H, np.array([np.diag(site) for site in np.eye(sites)])


def redfield(H, couplings):
    return dqme.Redfield(H, couplings, dqme.baths.Ohmic(ETA, CUTOFF, TEMPERATURE))


def with_qutip(H, couplings, method):
    def spectrum(w):
        if w == 0:
            return 2 * np.pi * ETA * TEMPERATURE
        return 2 * np.pi * ETA * w * math.exp(-abs(w) / CUTOFF) / -math.expm1(-w / TEMPERATURE)

    baths = [(qutip.Qobj(coupling), spectrum) for coupling in couplings]
    return qutip.bloch_redfield_tensor(
        qutip.Qobj(H), baths, sec_cutoff=-1, fock_basis=True, br_computation_method=method
    ).full()


def pauli_dynamics(H, couplings):
    times = np.logspace(-4, 4, 100)
    return dqme.evolve(redfield(H, couplings).pauli(), np.eye(len(H))[-1], times).states


def run():
    large = network(200)
    pauli = measure(lambda: pauli_dynamics(*large), seconds=0)
    memory = peak_memory()
    model, matrix = network(24), jax.jit(lambda *model: redfield(*model).matrix())
    ours = measure(lambda: matrix(*model))
    peers = {m: measure(functools.partial(with_qutip, *model, m)) for m in QUTIP_METHODS}
    quickest = min(peers, key=lambda method: peers[method].best)
    compare("network", ours, f"QuTiP {quickest}", peers[quickest], tolerance=1e-9, needed=200)
    note(f"200 sites, Pauli equation built and evolved: {duration(pauli.best)}, {memory}")
    slope = jax.jit(jax.grad(lambda *model: (matrix(*model).real ** 2).sum()))
    gradient_cost(ours, measure(lambda: slope(*model)))
    larger = network(43)
    growth("matrix entries", ours, measure(lambda: matrix(*larger)))
    arithmetic(lambda: matrix(*model), ours)
