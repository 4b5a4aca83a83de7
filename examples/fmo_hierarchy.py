"""The FMO complex by hierarchical equations, beside Redfield theory, whose bath has no memory."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme
from dqme import units

# Times are in ps and energies in rad/ps. The Hamiltonian (cm⁻¹) is that of fmo.py.
PER_CM, KELVIN = units.per_cm * units.ps, units.kelvin * units.ps
HOPPING = np.zeros((7, 7))
HOPPING[0, [1, 6]] = -106, -8
HOPPING[1, [2, 5]] = 28, 13
HOPPING[2, [3, 6]] = -62, 17
HOPPING[3, [4, 5, 6]] = -70, -19, -57
HOPPING[4, [5, 6]] = 40, -2
HOPPING[5, 6] = 32
H = (np.diag([280, 420, 0, 175, 320, 360, 260]) + HOPPING + HOPPING.T) * PER_CM

# Assumed, not measured: each site has its own bath, with a memory of 50 fs.
BATH = dqme.baths.DrudeLorentz(35 * PER_CM, 106 * PER_CM, 300 * KELVIN)
SITES = [np.diag(site) for site in np.eye(7)]
TIMES = np.linspace(0, 1, 201)  # ps


def populations(generator):
    return dqme.evolve(generator, dqme.basis(7, 0), TIMES, SITES).expects.real


exact, shallower = (populations(dqme.HEOM(H, SITES, BATH, depth=n, terms=0)) for n in (5, 4))
markovian = populations(dqme.Redfield(H, SITES, BATH))
print(f"Depths 4 and 5 differ by up to {np.abs(exact - shallower).max():.4f}")
print(f"Redfield theory differs by up to {np.abs(exact - markovian).max():.4f}")

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
for site in range(4):
    ax.plot(TIMES, exact[site], f"C{site}", label=f"site {site}")
    ax.plot(TIMES, markovian[site], f"C{site}--", linewidth=1)
ax.set(xlabel="Time (ps)", ylabel="Population", title="HEOM (solid) and Redfield (dashed)")
ax.legend(ncols=2)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fmo_hierarchy.png")
