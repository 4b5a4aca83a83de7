"""Energy transfer through the FMO complex, and how its efficiency depends on each site's energy."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dqme
from dqme import units

# Times are in ps and energies in rad/ps. Sites count from 0, one below their usual names.
PER_CM, KELVIN = units.per_cm * units.ps, units.kelvin * units.ps

# The Hamiltonian (cm⁻¹) and the temperature follow the notebook of the tutorial's authors.
ENERGIES = np.array([280.0, 420, 0, 175, 320, 360, 260])
HOPPING = np.zeros((7, 7))
HOPPING[0, [1, 6]] = -106, -8
HOPPING[1, [2, 5]] = 28, 13
HOPPING[2, [3, 6]] = -62, 17
HOPPING[3, [4, 5, 6]] = -70, -19, -57
HOPPING[4, [5, 6]] = 40, -2
HOPPING[5, 6] = 32
TEMPERATURE = 300 * KELVIN

# Assumed, not measured: the bath on each site, the entry and exit sites, and both rates.
BATH = dqme.baths.DrudeLorentz(35 * PER_CM, 106 * PER_CM, TEMPERATURE)
ENTRY, EXIT, SINK, GROUND = 0, 2, 7, 8
TRAPPING, LOSS = 1.0, 1e-3  # 1/ps
TIMES = np.linspace(0, 10, 1001)  # ps

LEVELS = [np.diag(row) for row in np.eye(9)]


def fmo(energies):
    H = jnp.pad(jnp.diag(energies) + HOPPING + HOPPING.T, (0, 2)) * PER_CM
    jumps = [dqme.transition(9, SINK, EXIT), *(dqme.transition(9, GROUND, i) for i in range(7))]
    decay = dqme.Lindblad(np.zeros((9, 9)), jumps, rates=[TRAPPING] + 7 * [LOSS])
    return dqme.Redfield(H, LEVELS[:7], BATH) + decay


def efficiency(energies):
    """Return the population of the sink at the last time, and all populations on the way."""
    populations = dqme.evolve(fmo(energies), dqme.basis(9, ENTRY), TIMES, LEVELS).expects.real
    return populations[SINK, -1], populations


(value, populations), gradient = jax.jit(jax.value_and_grad(efficiency, has_aux=True))(ENERGIES)
print(f"Efficiency after {TIMES[-1]:g} ps: {value:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(TIMES, populations[:GROUND].T, label=[*(f"site {i}" for i in range(7)), "sink"])
left.set(xlabel="Time (ps)", ylabel="Population")
left.legend(ncols=2)
right.bar(range(7), 100 * gradient, color=[f"C{i}" for i in range(7)])
right.set(xlabel="Site", ylabel="Gradient of the efficiency (per 100 cm⁻¹)")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fmo.png")
