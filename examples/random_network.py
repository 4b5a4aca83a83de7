"""An excitation relaxes in a random network: Redfield beside Pauli, over seven decades of time."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme
from dqme.units import fs, meV, ps

SITES = 10
DISORDER, HOPPING = 100 * meV, 50 * meV  # standard deviations
BATH = dqme.baths.Ohmic(eta=0.1, cutoff=150 * meV, temperature=25 * meV)
TIMES = np.r_[0, np.geomspace(0.1, 1e6, 141)] * fs

rng = np.random.default_rng(0)
hopping = np.triu(rng.normal(0, HOPPING, (SITES, SITES)), 1)
H = np.diag(rng.normal(0, DISORDER, SITES)) + hopping + hopping.T
sites = [np.diag(row) for row in np.eye(SITES)]
network = dqme.Redfield(H, sites, BATH)
pauli = network.pauli()

# Both start on site 0, of which the Pauli equation keeps only the populations of the eigenstates.
eigenstates = np.linalg.eigh(H).eigenvectors.T
projectors = [np.outer(state, state) for state in eigenstates]
full = dqme.evolve(network, dqme.basis(SITES, 0), TIMES, projectors).expects.real.T
reduced = dqme.evolve(pauli, eigenstates[:, 0] ** 2, TIMES).states
print(f"Largest difference in a population: {abs(full - reduced).max():.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.set_prop_cycle(color=plt.cm.turbo(np.linspace(0, 1, SITES)))
solid = left.semilogx(TIMES[1:] / fs, full[1:])
dashed = left.semilogx(TIMES[1:] / fs, reduced[1:], "--")
left.legend([solid[0], dashed[0]], ["Redfield", "Pauli"])
left.set(xlabel="Time (fs)", ylabel="Population of each eigenstate")
dqme.plot.rates(pauli.rates * ps, log=True, colorbar_label="Rate (1/ps)", ax=right)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/random_network.png")
