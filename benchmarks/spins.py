"""The decaying Ising chain that several workloads share."""

import numpy as np

import dqme

DECAY = 0.1
TIMES = np.linspace(0, 5, 51)


def ising_chain(spins, field):
    """Return the generator, the state with all spins up, and σz of the first spin."""
    x, z, lower = (
        [dqme.embed(dqme.sparse(op), i, [2] * spins) for i in range(spins)]
        for op in (dqme.sigmax(), dqme.sigmaz(), dqme.sigmam())
    )
    H = sum(z[i] @ z[i + 1] for i in range(spins - 1)) + field * sum(x)
    return dqme.Lindblad(H, lower, [DECAY] * spins), dqme.basis(2**spins, 0), z[0]


def magnetisation(spins, field, times=TIMES):
    generator, up, z = ising_chain(spins, field)
    return dqme.evolve(generator, up, times, [z]).expects[0].real
