"""Fit simulated Rydberg EIT in warm rubidium, and read a microwave field from its splitting.

The probe and the coupling beam run against each other, and the coupling laser is scanned. A
microwave field joins two Rydberg levels, which splits the transparency into two peaks.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dqme

# Frequencies and rates are in MHz, over 2π. Lengths are in µm, and speeds in µm/µs.
PROBE, COUPLING, SPEED = 0.780, 0.480, 170.0  # two wavelengths, and the spread of one velocity
PROBE_RABI, DECAYS = 1.0, [6.07, 0.05, 0.05]
TRUE = {"coupling": 5.0, "microwave": 20.0, "dephasing": 1.0, "depth": 200.0}
INITIAL = {"coupling": 3.0, "microwave": 16.0, "dephasing": 3.0, "depth": 150.0}
DETUNINGS, NOISE = np.linspace(-30, 30, 81), 3e-4

LOWER = [dqme.transition(4, i, i + 1) for i in range(3)]
RYDBERG = np.diag([0, 0, 1, 1])
DOPPLER = np.diag([0, 1, 1, 1]) / PROBE - RYDBERG / COUPLING


def transmission(p, detunings):
    drive = (PROBE_RABI * LOWER[0] + p["coupling"] * LOWER[1] + p["microwave"] * LOWER[2]) / 2

    def absorption(detuning):
        H = drive + dqme.dagger(drive) - detuning * RYDBERG
        atom = dqme.Lindblad(H, [*LOWER, RYDBERG], rates=[*DECAYS, p["dephasing"]])
        return -dqme.steady_state_average(atom, DOPPLER, SPEED, LOWER[:1])[0].imag

    return jnp.exp(-p["depth"] * jax.vmap(absorption)(detunings))


simulated = np.random.default_rng(0).normal(jax.jit(transmission)(TRUE, DETUNINGS), NOISE)
bounds = {"dephasing": (0, None)}
result = dqme.fit(transmission, INITIAL, DETUNINGS, simulated, sigma=NOISE, bounds=bounds)
print(f"Simulated with {TRUE}", result, sep="\n")

figure = dqme.plot.fit(
    result,
    xlabel="Detuning of the coupling laser (MHz)",
    ylabel="Transmission of the probe",
    title="Simulated data",
    points=160,
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/rydberg_eit.png")
