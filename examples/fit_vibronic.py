"""Recover a solvent and a vibration from the simulated absorption line of a molecule.

The solvent sets the width of each peak. The vibration sets their spacing and their heights.
"""

from pathlib import Path

import numpy as np

import dqme
from dqme import baths, units

# All energies are in cm⁻¹, and count from the vertical transition.
TEMPERATURE, CUTOFF = 300 * units.kelvin / units.per_cm, 200.0
TRUE = {"solvent": 30.0, "vibration": 350.0, "frequency": 800.0, "damping": 80.0}
INITIAL = {"solvent": 50.0, "vibration": 300.0, "frequency": 740.0, "damping": 120.0}
FREQUENCIES = np.linspace(-1400, 2400, 153)
NOISE = 0.03
EXCITED, GROUND = dqme.transition(2, 0, 0), dqme.basis(2, 1)


def absorption(p, frequencies, depth=7):
    bath = baths.DrudeLorentz(p["solvent"], CUTOFF, TEMPERATURE)
    bath += baths.Underdamped(p["vibration"], p["frequency"], p["damping"], TEMPERATURE)
    molecule = dqme.HEOM(0 * EXCITED, [EXCITED], bath, depth=depth, terms=0)
    return 1000 * dqme.absorption_spectrum(molecule, dqme.sigmam(), frequencies, initial=GROUND)


simulated = np.random.default_rng(0).normal(absorption(TRUE, FREQUENCIES), NOISE)
result = dqme.fit(absorption, INITIAL, FREQUENCIES, simulated, sigma=NOISE)
print(f"Simulated with {TRUE}", result, sep="\n")
change = absorption(result.params, FREQUENCIES, 6) - absorption(result.params, FREQUENCIES)
print(f"One tier less moves the line by up to {np.abs(change).max() / NOISE:.2f} of the noise")

figure = dqme.plot.fit(
    result, xlabel="Detuning (cm⁻¹)", ylabel="Absorption", title="Simulated data", points=None
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fit_vibronic.png")
