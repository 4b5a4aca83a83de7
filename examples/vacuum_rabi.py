"""Vacuum Rabi splitting: an atom tuned through a cavity's resonance splits its line by 2g."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dqme

COUPLING, CAVITY_WIDTH, ATOM_WIDTH = 10.0, 4.0, 2.0  # MHz
DETUNINGS = np.linspace(-40, 40, 161)  # MHz, of the atom from the cavity
PROBE = np.linspace(-40, 40, 401)  # MHz, from the cavity

# A weak probe of the vacuum adds one excitation at most, so two photon numbers are exact.
a = dqme.tensor(dqme.destroy(2), dqme.identity(2))
sm = dqme.tensor(dqme.identity(2), dqme.sigmam())


def absorption(detuning):
    exchange = dqme.dagger(a) @ sm
    H = detuning * dqme.dagger(sm) @ sm + COUPLING * (exchange + dqme.dagger(exchange))
    system = dqme.Lindblad(H, [a, sm], rates=[CAVITY_WIDTH, ATOM_WIDTH])
    return dqme.absorption_spectrum(system, a, PROBE)


spectra = jax.jit(jax.vmap(absorption))(DETUNINGS)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.pcolormesh(PROBE, DETUNINGS, spectra)
left.set(xlabel="Probe detuning (MHz)", ylabel="Atom detuning (MHz)")
cuts = {f"atom at {DETUNINGS[i]:.0f} MHz": spectra[i] for i in (80, 120)}
dqme.plot.spectrum(
    PROBE, cuts, xlabel="Probe detuning (MHz)", ylabel="Absorption (1/MHz)", ax=right
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/vacuum_rabi.png")
