"""The spin-boson model: a biased two-level system relaxes in an Ohmic bath."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

# In units of the bias ε. So strong a bath strains the weak-coupling approximation.
TUNNELLING = 0.2
ETA, CUTOFF, TEMPERATURE = 1.0, 1.0, 0.5
TIMES = np.r_[0, np.geomspace(1e-3, 1e4, 281)]

H = (dqme.sigmaz() + TUNNELLING * dqme.sigmax()) / 2
bath = dqme.baths.Ohmic(ETA, CUTOFF, TEMPERATURE)
spin = dqme.Redfield(H, [dqme.sigmaz()], bath)

observables = {"σx": dqme.sigmax(), "σz": dqme.sigmaz()}
result = dqme.evolve(spin, np.array([1, 1]) / np.sqrt(2), TIMES, observables, save_states=True)
print(f"Largest violation of positivity: {dqme.positivity_violation(result.states).max():.2g}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
dqme.plot.bath(np.linspace(-3, 6, 451), bath, xlabel="Frequency (ε)", ylabel="S(ω) (ε)", ax=left)
thermal = dqme.expect(dqme.sigmaz(), dqme.thermal_state(H, TEMPERATURE)).real
right.axhline(thermal, color="0.6", linestyle=":", label="thermal σz")
dqme.plot.expects(result, xlabel="Time (1/ε)", ax=right)
right.set(xscale="log", xlim=TIMES[[1, -1]])
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/spin_boson.png")
