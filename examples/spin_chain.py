"""An excitation spreads along a dissipative spin chain, built from sparse operators."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

SPINS = 7
HOPPING = 1.0  # rad/µs
DECAY, DEPHASING = 0.05, 0.1  # 1/µs
TIMES = np.linspace(0, 10, 101)  # µs

lower = [dqme.embed(dqme.sparse(dqme.sigmam()), i, [2] * SPINS) for i in range(SPINS)]
number = [dqme.dagger(op) @ op for op in lower]
hop = HOPPING * sum(dqme.dagger(lower[i]) @ lower[i + 1] for i in range(SPINS - 1))
chain = dqme.Lindblad(hop + dqme.dagger(hop), lower + number, [DECAY] * SPINS + [DEPHASING] * SPINS)

first_excited = dqme.tensor(dqme.basis(2, 0), *[dqme.basis(2, 1)] * (SPINS - 1))
populations = dqme.evolve(chain, first_excited, TIMES, number).expects.real

figure, axes = plt.subplots(layout="constrained")
figure.colorbar(axes.pcolormesh(TIMES, range(SPINS), populations), label="Excited population")
axes.set(xlabel="Time (µs)", ylabel="Site")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/spin_chain.png")
