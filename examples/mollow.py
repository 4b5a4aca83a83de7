"""The Mollow triplet: fit a noisy simulated emission spectrum, and predict the probe's gain."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dqme

# All in units of the true Rabi frequency; frequencies are measured from the drive's.
TRUE = {"rabi": 1.0, "decay": 0.1}
INITIAL = {"rabi": 0.9, "decay": 0.2}
FREQUENCIES = np.linspace(-1.6, 1.6, 321)
NOISE = 0.15


def atom(p):
    return dqme.Lindblad(p["rabi"] / 2 * dqme.sigmax(), [dqme.sigmam()], rates=[p["decay"]])


@jax.jit
def emission(p, frequencies):
    return dqme.emission_spectrum(atom(p), dqme.sigmam(), frequencies)


measured = np.random.default_rng(0).normal(emission(TRUE, FREQUENCIES), NOISE)
result = dqme.fit(emission, INITIAL, FREQUENCIES, measured, sigma=NOISE)
print(f"Simulated with {TRUE}", result, sep="\n")
absorption = dqme.absorption_spectrum(atom(result.params), dqme.sigmam(), FREQUENCIES)

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(FREQUENCIES, measured, ".", color="0.6", markersize=3, label="simulated data")
fitted = {"fit": emission(result.params, FREQUENCIES)}
dqme.plot.spectrum(FREQUENCIES, fitted, xlabel="", ylabel="Emission (1/Ω)", ax=top)
bottom.fill_between(FREQUENCIES, np.minimum(absorption, 0), color="C1", alpha=0.4, label="gain")
dqme.plot.spectrum(
    FREQUENCIES,
    {"predicted": absorption},
    xlabel="Detuning from the drive (Ω)",
    ylabel="Absorption (1/Ω)",
    ax=bottom,
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/mollow.png")
