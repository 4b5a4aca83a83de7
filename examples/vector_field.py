"""Find a magnetic field's vector from the eight simulated ODMR lines of a diamond, with no guess.

The NV centres lie along four axes, and each gives two lines. The lattice's symmetry maps the field
to 47 others with the same spectrum. The bounds admit a few of them, which come back as rivals.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dqme

SPLITTING, GYROMAGNETIC = 2870.0, 28.025  # MHz, MHz/mT
AXES = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
# field in mT; width, the half width of a line, in MHz
TRUE = {"field": np.array([1.1, 2.3, 4.4]), "width": 3.0, "contrast": 0.015, "base": 1.0}
INITIAL = {"field": np.array([3.0, 2.0, 1.0]), "width": 10.0, "contrast": 0.01, "base": 1.0}
BOUNDS = {"field": (0, 6), "width": (1, 40), "contrast": (0.001, 0.05), "base": (0.9, 1.1)}
FREQUENCIES, NOISE = np.linspace(2620, 3120, 280), 0.001


def fluorescence(p, frequencies):
    Sx, _, Sz = dqme.spin(1)

    def lines(axis):
        along, across = p["field"] @ axis, jnp.linalg.norm(jnp.cross(p["field"], axis))
        H = SPLITTING * Sz @ Sz + GYROMAGNETIC * (along * Sz + across * Sx)
        levels = jnp.linalg.eigvalsh(H)
        return levels[1:] - levels[0]

    offsets = (frequencies[:, None] - jax.vmap(lines)(AXES).ravel()) / p["width"]
    return p["base"] * (1 - p["contrast"] * jnp.sum(1 / (1 + offsets**2), axis=1))


def simulate():
    clean = jax.jit(fluorescence)(TRUE, FREQUENCIES)
    return FREQUENCIES, np.random.default_rng(0).normal(clean, NOISE), NOISE


def main():
    x, y, sigma = simulate()
    result = dqme.fit(fluorescence, INITIAL, x, y, sigma=sigma, bounds=BOUNDS, starts=64)
    print(f"Simulated with the field {TRUE['field']} mT", result, sep="\n")
    for rival in result.rivals:
        print("As good:", np.round(np.asarray(rival["field"]), 3), "mT")

    figure = dqme.plot.fit(
        result, xlabel="Microwave frequency (MHz)", ylabel="Fluorescence", title="Simulated data"
    )
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/vector_field.png")


if __name__ == "__main__":
    main()
