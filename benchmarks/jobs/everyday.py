"""Twelve jobs of the kind that the peers' own tutorials solve."""

import numpy as np

from benchmarks.jobs.kinds import ClosedCorrelation, Curve, FloquetMarkov, Gradient, SteadyState
from benchmarks.jobs.model import (
    SZ,
    Model,
    Sliced,
    basis,
    coherent,
    destroy,
    embed,
    function,
    gaussian,
    harmonic,
    lowering,
    normalised,
    paulis,
    tensor,
)


def soft_box(height, start, end):
    def step(t, xp):
        return 1 / (1 + xp.exp(-t / 0.5))

    return function(lambda t, xp: height * (step(t - start, xp) - step(t - end, xp)))


def sharp_box(height, start, end):
    return Sliced([start, end], [height])


def gates(box=soft_box):
    """Two qubits are tuned into resonance with a cavity, one after the other."""
    a, s, r = lowering(10, 2, 2)
    exchange = 0.01 * a.T @ s + 0.0125 * a.T @ r
    return Model(
        hamiltonian=2 * np.pi * (5 * a.T @ a + 3 * s.T @ s + 2 * r.T @ r + exchange + exchange.T),
        drives=[(box(4 * np.pi, 5, 17.5), s.T @ s), (box(6 * np.pi, 20, 40), r.T @ r)],
        state=s.T @ basis(40, 0),
        times=np.linspace(0, 45, 226),
        observable=a.T @ a,
    )


def open_gates():
    a, s, r = lowering(10, 2, 2)
    return gates(sharp_box)._replace(jumps=[0.01 * a, 0.07 * s, 0.07 * r])


def transmon():
    """A Gaussian pulse on a decaying transmon."""
    a = destroy(8)
    return Model(
        hamiltonian=-200 * a.T @ a.T @ a @ a,
        drives=[(gaussian(30, 0.1, 0.02), a + a.T)],
        jumps=[a],
        state=basis(8, 0),
        times=np.linspace(0, 0.2, 401),
        observable=np.diag(basis(8, 1)),
    )


def cat():
    """A Zeno gate on a cat state, which two-photon loss holds in place."""
    a = destroy(32)
    return Model(
        hamiltonian=0.08 * (a + a.T),
        jumps=[a @ a - 4 * np.eye(32)],
        state=normalised(coherent(32, 2) + coherent(32, -2)),
        times=np.linspace(0, 4, 101),
        observable=np.diag((-1.0) ** np.arange(32)),
    )


def laser():
    """One pumped atom in a cavity, without the rotating-wave approximation."""
    a, s = lowering(50, 2)
    return Model(
        hamiltonian=2 * np.pi * (a.T @ a + s.T @ s + 0.05 * (a + a.T) @ (s + s.T)),
        jumps=[0.2 * a, 0.6 * s.T],
        state=basis(100, 0),
        times=np.linspace(0, 10, 51),
        observable=a.T @ a,
    )


def anneal():
    """Six spins are taken linearly from a field to a disordered Heisenberg chain."""
    sigma = paulis(6)
    first = -1.25 * sum(sigma[2])
    last = sum(
        3 * np.cos(1 + 2 * i + 5 * k) * sigma[k][i] @ sigma[k][i + 1] for i, k in np.ndindex(5, 3)
    )
    return Model(
        hamiltonian=first,
        drives=[(function(lambda t, xp: t / 5), last - first)],
        state=basis(64, 0),
        times=np.linspace(0, 5, 100),
        observable=sigma[2][0],
    )


def cavity():
    """A driven, damped Kerr cavity."""
    a = destroy(32)
    return Model(
        hamiltonian=-a.T @ a.T @ a @ a + 3 * (a + a.T),
        jumps=[np.sqrt(1.5) * a],
        state=coherent(32, 2),
        times=np.linspace(0, 5, 201),
        observable=a + a.T,
    )


def floquet_markov():
    """A strongly driven oscillator in a cold Ohmic bath, for 150 periods."""
    a, period = destroy(8), 2 / 3
    model = Model(
        hamiltonian=2 * np.pi * a.T @ a,
        drives=[(harmonic(3, 2 * np.pi / period), a + a.T)],
        state=basis(8, 0),
        times=period * np.arange(0, 151, 5),
        observable=a.T @ a,
    )
    return FloquetMarkov(model, period, a + a.T, lambda w: 0.01 * w * (w > 0))


def closed_correlation():
    """The field of a cavity whose frequency a qubit shifts."""
    a, z = embed(destroy(20), 0, [20, 2]), embed(SZ, 1, [20, 2])
    model = Model(
        hamiltonian=2 * np.pi * (2 * a.T @ a + 1.5 * z + 0.025 * z @ a.T @ a),
        state=tensor(coherent(20, 2), normalised(np.ones(2))),
        times=np.linspace(0, 100, 1000),
        observable=a.T,
    )
    return ClosedCorrelation(model, a)


JOBS = {
    "gates": Curve(gates()),
    "gates-open": Curve(open_gates()),
    "transmon": Curve(transmon()),
    "transmon-gradient": Gradient(transmon()),
    "cat": Curve(cat()),
    "cat-gradient": Gradient(cat()),
    "laser": Curve(laser()),
    "laser-steady": SteadyState(laser()),
    "anneal": Curve(anneal()),
    "cavity": Curve(cavity()),
    "floquet-markov": floquet_markov(),
    "closed-correlation": closed_correlation(),
}
