"""Fit the pulsed ODMR spectrum of an NV centre: a spin 1, driven by one microwave pulse.

    python examples/fit_pulsed_odmr.py [spectrum.dat]

The file needs the frequency in Hz as its first column, and the columns "Signal" and "Error".
Without one, the spectrum is simulated.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dqme

PULSE = 0.6  # µs
RABI = 1 / (2 * PULSE)  # MHz, calibrated as a π pulse

# splitting (at zero field), zeeman and rabi in MHz; dephasing in 1/µs
INITIAL = {
    "splitting": 2869,
    "zeeman": 2.5,
    "rabi": RABI,
    "dephasing": 3,
    "base": 1.1,
    "contrast": 0.2,
}
TRUE = {
    "splitting": 2869.5,
    "zeeman": 2,
    "rabi": RABI,
    "dephasing": 3.5,
    "base": 1.1,
    "contrast": 0.16,
}


def fluorescence(p, frequencies):
    """Return the signal after the pulse, for a spin that starts in the bright state m = 0."""
    Sx, _, Sz = dqme.spin(1)
    bright = dqme.density_matrix(dqme.basis(3, 1))

    def still_bright(frequency):
        levels = (p["splitting"] - frequency) * Sz @ Sz + p["zeeman"] * Sz
        H = 2 * jnp.pi * (levels + p["rabi"] * Sx / jnp.sqrt(2))
        spin = dqme.Lindblad(H, [Sz], rates=[2 * p["dephasing"]])
        return dqme.evolve(spin, bright, [PULSE], [bright], t0=0.0).expects[0, 0].real

    return p["base"] * (1 - p["contrast"] * (1 - jax.vmap(still_bright)(frequencies)))


def load(path):
    table = dqme.read_table(path)
    return table[0] / 1e6, table["Signal"], table["Error"]


def simulate():
    frequencies, sigma = np.linspace(2860, 2880, 40), np.full(40, 0.004)
    noise = np.random.default_rng(0).normal(0, sigma)
    return frequencies, jax.jit(fluorescence)(TRUE, frequencies) + noise, sigma


def analyse(frequencies, signal, sigma):
    # A weak pulse shows only rabi² × contrast, so the calibrated drive is held.
    bounds = {"dephasing": (0, None), "contrast": (0, 1)}
    return dqme.fit(
        fluorescence, INITIAL, frequencies, signal, sigma=sigma, bounds=bounds, fixed=["rabi"]
    )


def main():
    parser = argparse.ArgumentParser(description="Fit a pulsed ODMR spectrum.")
    parser.add_argument("file", nargs="?", type=Path, help="default: simulated data")
    file = parser.parse_args().file

    print(f"Fitting {file}." if file else "No file was given: fitting simulated data.")
    result = analyse(*(load(file) if file else simulate()))
    lines = str(result).splitlines()
    if not file:
        for row, value in enumerate(["true", *(f"{TRUE[name]:g}" for name in result.names)]):
            lines[row] += f"  {value:>8}"
    print(*lines, sep="\n")

    figure = dqme.plot.fit(
        result,
        xlabel="Microwave frequency (MHz)",
        ylabel="Fluorescence (normalised)",
        title=f"Pulsed ODMR: {file.name if file else 'simulated data'}",
    )
    output = Path("figures", "fit_pulsed_odmr.png")
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=150)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
