"""Steady states as the null space of the Liouvillian, for a driven two-level system."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

# All in units of the decay rate.
DRIVE, DECAY, DEPHASING = 1.0, 1.0, 0.25
DETUNINGS = np.linspace(-10, 10, 201)

EXCITED = dqme.transition(2, 1, 1)


def atom(drive, decay, dephasing):
    jumps = [dqme.transition(2, 0, 1), dqme.sigmaz()]
    return dqme.Lindblad(drive * dqme.sigmax(), jumps, rates=[decay, dephasing])


cases = {
    "drive and decay": atom(DRIVE, DECAY, 0),
    "drive, decay and dephasing": atom(DRIVE, DECAY, DEPHASING),
    "drive and dephasing": atom(DRIVE, 0, DEPHASING),
}
for name, generator in {**cases, "dephasing alone": atom(0, 0, DEPHASING)}.items():
    print(f"{name}: the null space has dimension {len(dqme.steady_states(generator))}")

figure, axes = plt.subplots(layout="constrained")
for name, generator in cases.items():
    (population,) = dqme.steady_state_scan(generator, EXCITED, DETUNINGS, [EXCITED])
    axes.plot(DETUNINGS, population.real, label=name)
axes.set(xlabel="Detuning Δ / Γ", ylabel="Steady excited population", ylim=(0, 0.65))
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/null_space.png")
