"""The rotating-wave approximation against the exact result, for a drive 2Ω cos(ωt) σx.

The counter-rotating half of the drive moves the resonance from ω₀ to about ω₀ + Ω²/ω₀: the
Bloch-Siegert shift. The quasi-energies come closest there, across the edge of the zone.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dqme

# In units of the qubit's splitting ω₀.
COUPLING = 0.15  # Ω
FREQUENCIES = np.linspace(0.7, 1.35, 326)


def hamiltonian(frequency):
    return dqme.sigmaz() / 2 + dqme.signals.Harmonic(2 * COUPLING, frequency) * dqme.sigmax()


def exact(frequency):
    H, period = hamiltonian(frequency), 2 * np.pi / frequency
    return dqme.transition_probabilities(H, period)[0, 1], dqme.floquet_modes(H, period)


def rotating_wave(frequency):
    H = dqme.rotating_frame(hamiltonian(frequency), frequency * dqme.sigmaz() / 2, rwa=True)
    energies, states = jnp.linalg.eigh(H)
    weights = jnp.abs(states) ** 2
    # The frame changes sign over a period, which moves the quasi-energies by ω/2.
    return weights[0] @ weights[1], energies - jnp.sign(energies) * frequency / 2


probability, modes = jax.jit(jax.vmap(exact))(FREQUENCIES)
rwa_probability, rwa_energies = jax.jit(jax.vmap(rotating_wave))(FREQUENCIES)
resonance = FREQUENCIES[np.argmax(probability)]
print(f"Bloch-Siegert shift: {resonance - 1:.3f} ω₀; to lowest order, {COUPLING**2:.3f} ω₀")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
top.plot(FREQUENCIES, probability, label="exact")
top.plot(FREQUENCIES, rwa_probability, "k--", linewidth=1, label="rotating-wave approximation")
top.axvspan(1, 1 + COUPLING**2, color="0.85", label="Bloch-Siegert shift Ω²/ω₀")
top.set(ylabel="Mean excitation probability")
top.legend()
dqme.plot.quasi_energies(FREQUENCIES, modes, 2 * np.pi / FREQUENCIES, ax=bottom)
bottom.plot(FREQUENCIES, rwa_energies, "k--", linewidth=1)
bottom.set(xlabel="Drive frequency (ω₀)", ylabel="Quasi-energy (ω₀)")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/bloch_siegert.png")
