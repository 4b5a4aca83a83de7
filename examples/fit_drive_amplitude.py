"""Recover the amplitude of a drive from simulated transition probabilities.

The widths of the multiphoton resonances follow Bessel functions of the amplitude, and so calibrate
it. They oscillate, so the fit must start near the answer.
"""

from pathlib import Path

import jax
import numpy as np

import dqme

FREQUENCY, GAP = 1.0, 0.3  # GHz
TRUE = {"amplitude_GHz": 2.0}
INITIAL = {"amplitude_GHz": 1.6}
BIASES = np.linspace(0, 3.5, 141)  # GHz
NOISE = 0.01


@jax.jit
def probabilities(p, biases):
    def at(bias):
        sweep = bias + dqme.signals.Harmonic(p["amplitude_GHz"], 2 * np.pi * FREQUENCY)
        H = np.pi * (sweep * dqme.sigmaz() + GAP * dqme.sigmax())
        return dqme.transition_probabilities(H, 1 / FREQUENCY)[1, 0]

    return jax.vmap(at)(biases)


simulated = np.random.default_rng(0).normal(probabilities(TRUE, BIASES), NOISE)
result = dqme.fit(probabilities, INITIAL, BIASES, simulated, sigma=NOISE)
print(f"Simulated with {TRUE}", result, sep="\n")

figure = dqme.plot.fit(
    result,
    xlabel="Bias (GHz)",
    ylabel="Mean transition probability",
    title="Simulated data",
    points=None,
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fit_drive_amplitude.png")
