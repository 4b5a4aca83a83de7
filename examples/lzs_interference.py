"""Landau-Zener-Stückelberg interference of a qubit that is swept through an avoided crossing.

The sweep reaches the crossing where its amplitude A exceeds the bias. The n-photon resonance has
the width Δ |J_n(A/ω)|, so it closes at each zero of that Bessel function.
"""

from pathlib import Path

import jax
import numpy as np

import dqme

# In units of the drive's frequency ω.
GAP = 0.3  # Δ
BIASES = np.linspace(-3.5, 3.5, 120)
AMPLITUDES = np.linspace(0, 8, 41)


def probability(bias, amplitude):
    sweep = bias + dqme.signals.Harmonic(amplitude, 1.0)
    H = sweep * dqme.sigmaz() / 2 + GAP / 2 * dqme.sigmax()
    return dqme.transition_probabilities(H, 2 * np.pi)[1, 0]


column = jax.jit(jax.vmap(probability, (None, 0)))
figure = dqme.plot.map2d(
    BIASES,
    AMPLITUDES,
    [column(bias, AMPLITUDES) for bias in BIASES],
    xlabel="Bias (ω)",
    ylabel="Amplitude (ω)",
    colorbar_label="Mean transition probability",
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/lzs_interference.png")
