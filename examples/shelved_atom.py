"""Simulated fluorescence of one atom, which goes dark whenever it falls onto a long-lived shelf."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dqme

# In units of the bright transition's decay rate.
RABI, SHELVING, RETURN = 2.0, 4e-3, 2e-3
TIMES = np.linspace(0, 20000, 501)
GROUND, EXCITED, SHELF = range(3)

drive = RABI / 2 * dqme.transition(3, EXCITED, GROUND)
steps = [(GROUND, EXCITED), (SHELF, EXCITED), (GROUND, SHELF)]
atom = dqme.Lindblad(
    drive + dqme.dagger(drive), [dqme.transition(3, *step) for step in steps], [1, SHELVING, RETURN]
)
result = dqme.trajectories(
    atom, dqme.basis(3, GROUND), TIMES, count=1, key=jax.random.key(0), max_jumps=10000
)

times, channels = np.asarray(result.jump_times)[0], np.asarray(result.jump_channels)[0]
photons, shelved, returned = (times[channels == channel] for channel in range(3))
dark = returned - shelved[: len(returned)]
print(f"{len(photons)} photons and {len(dark)} dark periods")
error = dark.std(ddof=1) / np.sqrt(len(dark))
print(f"Mean dark period: {dark.mean():.0f} ± {error:.0f}; the shelf's lifetime: {1 / RETURN:.0f}")

figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
ax.stairs(np.histogram(photons, TIMES)[0], TIMES, fill=True)
ax.set(xlabel="Time (lifetimes of the excited state)", ylabel="Simulated photons per bin")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/shelved_atom.png")
