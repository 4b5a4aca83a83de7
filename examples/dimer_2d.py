"""The 2D spectrum of a dimer in slow baths, and its coupling recovered from a simulated one."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme
from dqme import units

# Energies are in cm⁻¹, which makes the unit of time 5.3 ps.
FS = units.fs * units.per_cm
BATH = dqme.baths.DrudeLorentz(20, 1 / (100 * FS), 150 * units.kelvin / units.per_cm)
TRUE, INITIAL = {"coupling": 100.0}, {"coupling": 70.0}
GRID = np.linspace(12050, 12750, 48)
WAITING = np.array([0, 500]) * FS
NOISE = 0.02

# Sparse operators keep their zeros under a fit, so each stage solves for a few coherences alone.
A, B = (dqme.embed(dqme.sparse(dqme.sigmam()), i, [2, 2]) for i in range(2))
SITES, HOP = [dqme.dagger(A) @ A, dqme.dagger(B) @ B], dqme.dagger(A) @ B
DIPOLES = [A + 0.3 * B, 0.95 * B, 0 * A]  # x, y and z
GROUND = dqme.basis(4, 3)


def response(p, grid):
    H = 12280 * SITES[0] + 12520 * SITES[1] + p["coupling"] * (HOP + dqme.dagger(HOP))
    dimer = dqme.HEOM(H, SITES, BATH, depth=6, terms=0)
    return dqme.two_dimensional_spectrum(dimer, DIPOLES, GROUND, grid, WAITING, grid)


truth = response(TRUE, GRID)
peak = truth.absorptive.max()
simulated = np.random.default_rng(0).normal(truth.absorptive / peak, NOISE)
result = dqme.fit(
    lambda p, grid: response(p, grid).absorptive / peak, INITIAL, GRID, simulated, sigma=NOISE
)
print(f"Simulated with {TRUE}", result, sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
labels = {"xlabel": "Excitation (cm⁻¹)", "ylabel": "Detection (cm⁻¹)"}
for i, ax in enumerate(axes):
    dqme.plot.two_dimensional(truth, i, title=f"After {WAITING[i] / FS:.0f} fs", ax=ax, **labels)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/dimer_2d.png")
