"""Splitting a sum of two generators: the error falls with the power of the step."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

DURATION = 10.0  # in units of the inverse rates
STEPS = np.array([50, 100, 1000])

first = dqme.Lindblad(dqme.sigmax(), [dqme.sigmap()])
second = dqme.Lindblad(dqme.sigmay(), [dqme.sigmam()])


def channel(method=None):
    return np.asarray(dqme.propagator(first + second, DURATION, method=method))


exact = channel()
figure, axes = plt.subplots(layout="constrained")
for order in (1, 2, 4):
    errors = [np.abs(channel(dqme.methods.Trotter(int(n), order)) - exact).max() for n in STEPS]
    axes.loglog(STEPS, errors, "o-", label=f"order {order}")
axes.set(xlabel="Steps", ylabel="Largest error in the propagator")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/trotter.png")
