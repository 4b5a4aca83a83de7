"""Recover a bath's temperature and coupling from the simulated relaxation of a qubit.

The final population fixes the temperature, and the rate of approach to it then fixes the coupling.
"""

from pathlib import Path

import jax
import numpy as np

import dqme
from dqme import units

# Times are in ns and energies in rad/ns.
GHZ, MILLIKELVIN = units.GHz * units.ns, 1e-3 * units.kelvin * units.ns
SPLITTING, CUTOFF = 2 * GHZ, 50 * GHZ
TRUE = {"temperature_mK": 60.0, "eta": 1e-4}
INITIAL = {"temperature_mK": 100.0, "eta": 2e-4}
TIMES = np.linspace(0, 500, 101)  # ns
NOISE = 0.01


@jax.jit
def excited_population(p, times):
    bath = dqme.baths.Ohmic(p["eta"], CUTOFF, p["temperature_mK"] * MILLIKELVIN)
    qubit = dqme.Redfield(SPLITTING / 2 * dqme.sigmaz(), [dqme.sigmax()], bath)
    return dqme.evolve(qubit, dqme.basis(2, 0), times, [dqme.transition(2, 0, 0)]).expects[0].real


simulated = np.random.default_rng(0).normal(excited_population(TRUE, TIMES), NOISE)
result = dqme.fit(excited_population, INITIAL, TIMES, simulated, sigma=NOISE)
print(f"Simulated with {TRUE}", result, sep="\n")

figure = dqme.plot.fit(
    result, xlabel="Time (ns)", ylabel="Excited population", title="Simulated data", points=None
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fit_relaxation.png")
