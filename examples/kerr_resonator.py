"""A driven Kerr resonator switches from dim to bright where its Liouvillian gap closes."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

LEVELS = 16  # past 40, the same calls switch to Krylov methods
DETUNING, KERR, DECAY = 3.0, 0.5, 1.0  # in units of the decay rate
DRIVES = np.linspace(0.5, 3, 26)

a = dqme.sparse(dqme.destroy(LEVELS))
n = dqme.dagger(a) @ a


def resonator(drive):
    H = -DETUNING * n + KERR / 2 * (n @ n - n) + drive * (a + dqme.dagger(a))
    return dqme.Lindblad(H, [a], rates=[DECAY])


photons = [dqme.expect(n, dqme.steady_state(resonator(drive))).real for drive in DRIVES]
gaps = [-dqme.eigenmodes(resonator(drive), count=2).eigenvalues[1].real for drive in DRIVES]

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(DRIVES, photons)
top.set(ylabel="Photons in the steady state")
bottom.semilogy(DRIVES, gaps)
bottom.set(xlabel="Drive / decay rate", ylabel="Liouvillian gap / decay rate")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/kerr_resonator.png")
