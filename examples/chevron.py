"""A Rabi chevron: one simulation, mapped over the detuning by `jax.vmap`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dqme

RABI = 2.0  # MHz
T1, T_PHI = 4.0, 3.0  # µs
DETUNINGS = np.linspace(-8, 8, 401)  # MHz
TIMES = np.linspace(0, 2.5, 251)  # µs


def excited_population(detuning):
    H = np.pi * (detuning * dqme.sigmaz() + RABI * dqme.sigmax())
    qubit = dqme.Lindblad(H, [dqme.sigmam(), dqme.sigmaz()], rates=[1 / T1, 1 / (2 * T_PHI)])
    return dqme.evolve(qubit, dqme.basis(2, 1), TIMES, [dqme.transition(2, 0, 0)]).expects[0].real


chevron = jax.jit(jax.vmap(excited_population))(DETUNINGS)

figure, axes = plt.subplots(layout="constrained")
image = axes.pcolormesh(DETUNINGS, TIMES, chevron.T, vmin=0, vmax=1)
figure.colorbar(image, label="Excited population")
axes.set(xlabel="Detuning (MHz)", ylabel="Pulse length (µs)")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/chevron.png")
