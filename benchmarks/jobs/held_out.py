"""Ten jobs from other corners of the field, to show how the defaults do on models new to them.

Tune nothing on these. When one has led to a change in dqme, write another in its place.
"""

import itertools

import numpy as np
from scipy.linalg import cosm

from benchmarks.jobs.kinds import Curve, Gradient, SteadyState
from benchmarks.jobs.model import (
    SX,
    SY,
    SZ,
    Model,
    Sliced,
    basis,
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


def spin(j):
    """Return Jx, Jy and Jz, with m falling from j."""
    m = np.arange(j, -j - 1, -1)
    up = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    return (up + up.T) / 2, (up - up.T) / 2j, np.diag(m)


def stirap():
    """Adiabatic passage in a Λ atom, whose excited level also decays to a fourth. In μs."""
    start, excited, target, lost = np.eye(4)
    pump, stokes = np.outer(excited, start), np.outer(excited, target)
    return Model(
        hamiltonian=np.diag([0, 12.0, 0.2, 0]),
        drives=[
            (gaussian(25, 4.7, 1), pump + pump.T),
            (gaussian(25, 3.3, 1), stokes + stokes.T),
        ],
        jumps=[3 * pump.T, 3 * stokes.T, 2 * np.outer(lost, excited)],
        state=start,
        times=np.linspace(0, 8, 161),
        observable=np.diag(target),
    )


def nmr():
    """Four coupled protons under a shaped pulse of 40 slices, and then left to precess. In ms."""
    x, y, z = sigma = paulis(4)
    shifts = 2 * np.pi * np.array([-0.9, -0.25, 0.4, 1.1])
    coupling = sum(
        0.02 / (j - i) * s[i] @ s[j] for s in sigma for i, j in itertools.combinations(range(4), 2)
    )
    edges, middles = np.linspace(0, 4, 41), np.linspace(-1.95, 1.95, 40)
    shape = 1.5 * np.sinc(middles) * np.exp(1j * shifts[2] * middles)
    return Model(
        hamiltonian=sum(shift * op / 2 for shift, op in zip(shifts, z, strict=True)) + coupling,
        drives=[(Sliced(edges, shape.real), sum(x) / 2), (Sliced(edges, shape.imag), sum(y) / 2)],
        state=tensor(*[np.diag([0.6, 0.4])] * 4),
        times=np.linspace(0, 20, 256),
        observable=sum(x),
    )


def radical_pair():
    """The singlet fraction of two electrons, each beside a nucleus, in a weak field. In μs."""
    levels = [2, 2, 3, 2]
    first, second, nitrogen, proton = (
        np.array([embed(op, site, levels) for op in spin((n - 1) / 2)])
        for site, n in enumerate(levels)
    )
    hyperfine = np.tensordot([-2.0, -2.0, 30.0], first @ nitrogen, 1) + 9 * sum(second @ proton)
    singlet = np.eye(24) / 4 - sum(first @ second)
    return Model(
        hamiltonian=hyperfine + 8.8 * np.tensordot([0.6, 0, 0.8], first + second, 1),
        jumps=[0.5 * op for op in (*first, *second)],
        state=singlet / 6,
        times=np.linspace(0, 3, 301),
        observable=singlet,
    )


def fluxonium():
    """A charge pulse on a fluxonium at half flux, in the basis of its oscillator. In ns."""
    charging, inductive, josephson = 1.0, 1.0, 4.0
    a, spread = destroy(30), (2 * charging / inductive) ** 0.25
    phase, charge = spread * (a + a.T), 0.5j / spread * (a.T - a)
    H = 2 * np.pi * (np.sqrt(8 * charging * inductive) * a.T @ a + josephson * cosm(phase))
    energies, states = np.linalg.eigh(H)
    gap = float(energies[1] - energies[0])
    pulse = function(lambda t, xp: 2 * xp.sin(np.pi * t / 10) ** 2 * xp.cos(gap * t))
    return Model(
        hamiltonian=H,
        drives=[(pulse, charge)],
        state=states[:, 0],
        times=np.linspace(0, 10, 101),
        observable=np.outer(states[:, 1], states[:, 1]),
    )


def spin_transport():
    """An XXZ chain of five spins, pumped up at one end and down at the other."""
    x, y, z = paulis(5)
    down = [(a - 1j * b).real / 2 for a, b in zip(x, y, strict=True)]
    return Model(
        hamiltonian=sum(
            x[i] @ x[i + 1] + y[i] @ y[i + 1] + 0.7 * z[i] @ z[i + 1] for i in range(4)
        ),
        jumps=[0.9 * down[0].T, 0.4 * down[0], 0.4 * down[4].T, 0.9 * down[4]],
        state=basis(32, 0),
        times=np.zeros(1),
        observable=z[2],
    )


def ion_gate():
    """A Mølmer-Sørensen gate on two ions, whose shared motion is heated."""
    levels = [2, 2, 10]
    a, force = embed(destroy(10), 2, levels), embed(SY, 0, levels) + embed(SY, 1, levels)
    return Model(
        hamiltonian=0.01 * (embed(SZ, 0, levels) + embed(SZ, 1, levels)),
        drives=[
            (harmonic(np.pi / 2, 2 * np.pi), force @ (a + a.T)),
            (function(lambda t, xp: np.pi / 2 * xp.sin(2 * np.pi * t)), 1j * force @ (a.T - a)),
        ],
        jumps=[0.15 * a, 0.15 * a.T],
        state=basis(40, 0),
        times=np.linspace(0, 2, 81),
        observable=embed(SZ, 0, levels),
    )


def sideband_cooling():
    """Light on the red sideband cools a thermal membrane, in the linearised model."""
    a, b = lowering(4, 15)
    thermal = 0.6 ** np.arange(15)
    return Model(
        hamiltonian=a.T @ a + b.T @ b + 0.1 * (a + a.T) @ (b + b.T),
        jumps=[np.sqrt(0.3) * a, np.sqrt(0.0125) * b, np.sqrt(0.0075) * b.T],
        state=np.diag(tensor(basis(4, 0), thermal / thermal.sum())),
        times=np.linspace(0, 40, 121),
        observable=b.T @ b,
    )


def rydberg_sweep():
    """A chirped laser orders seven Rydberg atoms into an antiferromagnet. In μs."""
    levels = [2] * 7
    n = [embed(np.diag([0.0, 1]), i, levels) for i in range(7)]
    return Model(
        hamiltonian=sum(
            60 / (j - i) ** 6 * n[i] @ n[j] for i, j in itertools.combinations(range(7), 2)
        ),
        drives=[
            (
                function(lambda t, xp: 6 * xp.sin(np.pi * t / 3) ** 2),
                sum(embed(SX, i, levels) for i in range(7)),
            ),
            (function(lambda t, xp: 25 * xp.tanh(1.5 - t)), sum(n)),
        ],
        state=basis(128, 0),
        times=np.linspace(0, 3, 61),
        observable=sum((-1) ** i * op for i, op in enumerate(n)),
    )


def hubbard_quench():
    """A Mott state of four bosons on a ring melts."""
    b = lowering(4, 4, 4, 4)
    hopping = sum(b[i].T @ b[i - 1] for i in range(4))
    pairs = [op.T @ op.T @ op @ op for op in b]
    return Model(
        hamiltonian=1.5 * sum(pairs) - hopping - hopping.T,
        state=tensor(*[basis(4, 1)] * 4),
        times=np.linspace(0, 10, 201),
        observable=pairs[0],
    )


def shaken_lattice():
    """A wave packet drifts along 300 disordered sites under a tilt and a force near resonance."""
    sites = np.arange(300) - 149.5
    disorder = np.random.default_rng(0).uniform(-0.05, 0.05, 300)
    return Model(
        hamiltonian=np.diag(0.2 * sites + disorder) - np.eye(300, k=1) - np.eye(300, k=-1),
        drives=[(harmonic(0.15, 0.21), np.diag(sites))],
        state=normalised(np.exp(-((sites / 8) ** 2))),
        times=np.linspace(0, 90, 181),
        observable=np.diag(sites),
    )


JOBS = {
    "stirap": Curve(stirap()),
    "nmr": Curve(nmr()),
    "radical-pair": Curve(radical_pair()),
    "fluxonium-gradient": Gradient(fluxonium()),
    "spin-transport": SteadyState(spin_transport()),
    "ion-gate": Curve(ion_gate()),
    "sideband-cooling": Curve(sideband_cooling()),
    "rydberg-sweep": Curve(rydberg_sweep()),
    "hubbard-quench": Curve(hubbard_quench()),
    "shaken-lattice": Curve(shaken_lattice()),
}
