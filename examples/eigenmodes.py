"""The dynamics as a sum of decaying modes, and the modes' place in the complex plane."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

DRIVE, FLIP_RATE = 0.05, 0.01  # in one unit of frequency
TIMES = np.linspace(0, 200, 401)

qubit = dqme.Lindblad(DRIVE * dqme.sigmax(), [dqme.sigmax()], rates=[FLIP_RATE])
modes = dqme.eigenmodes(qubit)
result = dqme.evolve(qubit, dqme.basis(2, 1), TIMES, method=dqme.methods.Eigenmodes())
print("Eigenvalues:", modes.eigenvalues.round(6))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(modes.eigenvalues.real, modes.eigenvalues.imag, "o")
left.set(xlabel="Re λ", ylabel="Im λ")
for level in range(2):
    right.plot(TIMES, result.states[:, level, level].real, label=f"|{level}⟩")
right.set(xlabel="Time", ylabel="Population")
right.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/eigenmodes.png")
