"""Ten jobs from other corners of the field, to show how the defaults do on models new to them.

Tune nothing on these. When one has led to a change in dqme, write another in its place.
"""

import itertools

import numpy as np
from scipy.linalg import cosm

from benchmarks.jobs.kinds import Curve, Gradient, SteadyState
from benchmarks.jobs.model import (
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
    paulis,
    tensor,
)


def spin(j):
    """Return Jx, Jy and Jz, with m falling from j."""
    m = np.arange(j, -j - 1, -1)
    up = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    return (up + up.T) / 2, (up - up.T) / 2j, np.diag(m)


def biexciton():
    """A pulse at the two-photon resonance fills a quantum dot's biexciton, which decays. In ps."""
    ground, x, y, both = np.eye(4)
    up_x, up_y = (np.outer(one, ground) + np.outer(both, one) for one in (x, y))
    return Model(
        hamiltonian=np.diag([0, 3.0, 3.05, 0]),
        drives=[(gaussian(1.1, 15, 4), up_x + up_x.T + 0.2j * (up_y - up_y.T))],
        jumps=[0.06 * up_x.T, 0.06 * up_y.T, 0.05 * np.diag([0.0, 1, 1, 2])],
        state=ground,
        times=np.linspace(0, 60, 241),
        observable=np.diag(both),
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


def squeezing():
    """A condensate of 100 atoms twists, while its Rabi coupling and its detuning are ramped."""
    x, _, z = spin(50)
    return Model(
        hamiltonian=0.03 * z @ z,
        drives=[
            (function(lambda t, xp: 2 * xp.exp(-t / 3)), x),
            (function(lambda t, xp: 0.2 * xp.sin(t) ** 2), z),
        ],
        state=np.linalg.eigh(x)[1][:, 0],
        times=np.linspace(0, 6, 121),
        observable=z @ z,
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


def alignment():
    """Two laser kicks align a linear molecule that starts with M = 1. In rotational units."""
    j = np.arange(1.0, 161)
    steps = np.sqrt((j[1:] ** 2 - 1) / (4 * j[1:] ** 2 - 1))
    cosine = np.diag(steps, 1) + np.diag(steps, -1)
    return Model(
        hamiltonian=np.diag(j * (j + 1)),
        drives=[(gaussian(-2500, center, 0.008), cosine @ cosine) for center in (0.04, 0.1)],
        state=basis(160, 0),
        times=np.linspace(0, 0.25, 251),
        observable=cosine @ cosine,
    )


JOBS = {
    "biexciton": Curve(biexciton()),
    "nmr": Curve(nmr()),
    "radical-pair": Curve(radical_pair()),
    "fluxonium-gradient": Gradient(fluxonium()),
    "spin-transport": SteadyState(spin_transport()),
    "ion-gate": Curve(ion_gate()),
    "sideband-cooling": Curve(sideband_cooling()),
    "squeezing": Curve(squeezing()),
    "hubbard-quench": Curve(hubbard_quench()),
    "alignment": Curve(alignment()),
}
