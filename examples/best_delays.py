"""Choose the delays of a T₁ measurement by gradient, before any data are taken.

The contrast and the background of the readout are unknown too. The best delays gather in three
groups: at zero, near T₁, and as late as is allowed.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import dqme

EXPECTED = {"T1": 40.0, "contrast": 0.8, "background": 0.1}  # T1 in µs
LONGEST, COUNT, NOISE = 200.0, 12, 0.02


def signal(p, delays):
    qubit = dqme.Lindblad(None, [dqme.sigmam()], rates=[1 / p["T1"]])
    excited = dqme.transition(2, 0, 0)
    population = dqme.evolve(qubit, excited, delays, [excited], t0=0.0).expects[0].real
    return p["background"] + p["contrast"] * population


@jax.jit
@jax.value_and_grad
def error(delays):
    return dqme.forecast(signal, EXPECTED, delays.sort(), sigma=NOISE).errors["T1"]


even = np.linspace(0, LONGEST, COUNT)
best = scipy.optimize.minimize(error, even, jac=True, bounds=[(0, LONGEST)] * COUNT)
print(f"Even delays would give T1 to {error(even)[0]:.2f} us, and the best ones to {best.fun:.2f}:")
print(np.sort(best.x).round(1))

figure, ax = plt.subplots(layout="constrained")
times = np.linspace(0, LONGEST, 200)
curve = np.asarray(signal(EXPECTED, times))
ax.plot(times, curve, color="0.6", label="expected signal")
ax.plot(even, np.interp(even, times, curve), "o", label=f"even: ±{error(even)[0]:.2f} µs")
groups, counts = np.unique(best.x.round(), return_counts=True)
heights = np.interp(groups, times, curve)
ax.plot(groups, heights, "s", ms=11, mfc="none", label=f"best: ±{best.fun:.2f} µs")
for delay, height, count in zip(groups, heights, counts, strict=True):
    ax.annotate(f"× {count}", (delay, height), (4, 9), textcoords="offset points")
ax.set(xlabel="Delay (µs)", ylabel="Signal", title="The error of T₁ from twelve delays")
ax.margins(0.08)
ax.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/best_delays.png")
