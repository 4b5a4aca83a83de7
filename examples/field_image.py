"""A magnetic-field image: a thousand simulated ODMR spectra, fitted in one call."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dqme

GYROMAGNETIC = 28.0  # MHz/mT
RABI, DECAY, DEPHASING = 1.0, 1.0, 15.0  # MHz, 1/µs, 1/µs
DETUNINGS = np.linspace(-30, 30, 41)  # MHz, from the line at the bias field
PIXELS = np.linspace(-2, 2, 32)  # µm
NOISE = 0.002


def fluorescence(p, detunings):
    H = jnp.pi * (RABI * dqme.sigmax() + GYROMAGNETIC * p["field"] * dqme.sigmaz())
    spin = dqme.Lindblad(H, [dqme.sigmam(), dqme.sigmaz()], [DECAY, DEPHASING / 2])
    flipped = dqme.steady_state_scan(spin, -jnp.pi * dqme.sigmaz(), detunings)[:, 0, 0].real
    return 1 - p["contrast"] * flipped


def simulate(field):
    return fluorescence({"field": field, "contrast": 0.1}, DETUNINGS)


def analyse(spectrum):
    initial = {
        "field": DETUNINGS @ jax.nn.softmax(-spectrum / NOISE) / GYROMAGNETIC,
        "contrast": 0.05,
    }
    return dqme.fit(fluorescence, initial, DETUNINGS, spectrum, sigma=NOISE)


x, y = np.meshgrid(PIXELS, PIXELS)
field = (1.5 * x / (1 + x**2 + y**2) ** 2.5).ravel()  # mT, above an in-plane dipole
spectra = jax.vmap(simulate)(field)
results = jax.vmap(analyse)(spectra + np.random.default_rng(0).normal(0, NOISE, spectra.shape))
within = np.mean(np.abs(results.params["field"] - field) < results.errors["field"])
print(f"{results.converged.sum()} fits converged; {within:.0%} lie within one error of the truth.")

figure, axes = plt.subplots(layout="constrained")
image = axes.pcolormesh(PIXELS, PIXELS, results.params["field"].reshape(x.shape), cmap="RdBu_r")
figure.colorbar(image, label="Fitted field (mT)")
axes.set(xlabel="x (µm)", ylabel="y (µm)", aspect="equal", title="Simulated data")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/field_image.png")
