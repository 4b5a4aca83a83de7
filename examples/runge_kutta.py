"""An adaptive Runge-Kutta solver at three tolerances, against the exact exponential."""

from pathlib import Path

import diffrax
import matplotlib.pyplot as plt
import numpy as np

import dqme

DRIVE, FLIP_RATE = 0.05, 0.01  # in one unit of frequency
TIMES = np.linspace(0, 200, 21)

qubit = dqme.Lindblad(DRIVE * dqme.sigmax(), [dqme.sigmax()], rates=[FLIP_RATE])
exact = dqme.evolve(qubit, dqme.basis(2, 1), TIMES).states

figure, axes = plt.subplots(layout="constrained")
for tolerance in (1e-4, 1e-7, 1e-10):
    method = dqme.methods.ODE(diffrax.Dopri5(), rtol=tolerance)
    states = dqme.evolve(qubit, dqme.basis(2, 1), TIMES, method=method).states
    axes.semilogy(
        TIMES[1:], dqme.trace_distance(states, exact)[1:], label=f"rtol = {tolerance:.0e}"
    )
axes.set(xlabel="Time", ylabel="Trace distance from the exact state")
figure.legend(loc="outside upper center", ncols=3)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/runge_kutta.png")
