"""A qubit that dephases and flips: an average over simulated kets, beside the master equation."""

from pathlib import Path

import jax
import numpy as np

import dqme

# In units of half the qubit's frequency.
TIMES = np.linspace(0, 10, 201)
COUNT = 1000

qubit = dqme.Lindblad(dqme.sigmaz(), [dqme.sigmaz() / 2, dqme.sigmax() / 5])
plus, observables = np.array([1, 1]) / np.sqrt(2), {f"{COUNT} trajectories": dqme.sigmax()}
result = dqme.trajectories(qubit, plus, TIMES, observables, count=COUNT, key=jax.random.key(0))
exact = dqme.evolve(qubit, plus, TIMES, [dqme.sigmax()]).expects[0].real

(mean,), (error,) = result.expects.values(), result.errors.values()
print(f"Final ⟨σx⟩: {mean[-1].real:.3f} ± {error[-1]:.3f}; the master equation: {exact[-1]:.3f}")

figure = dqme.plot.trajectories(result, ylabel="⟨σx⟩")
figure.axes[0].plot(TIMES, exact, "k--", lw=1, label="master equation")
figure.axes[0].legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/trajectories.png")
