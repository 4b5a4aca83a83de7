"""Fit damped Rabi oscillations of a spin.

    python examples/fit_rabi.py [rabi.dat]

The file's first three columns are the pulse length in seconds, the signal and its error. Without
one, the data are simulated.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dqme

# rabi in MHz; dephasing in 1/µs; delay in µs, by which each pulse acts longer than it was set
INITIAL = {"rabi": 1.3, "dephasing": 1.0, "delay": 0.05, "base": 1.0, "contrast": 0.2}
TRUE = {"rabi": 1.4, "dephasing": 1.8, "delay": 0.08, "base": 1.1, "contrast": 0.3}


def fluorescence(p, lengths):
    H = jnp.pi * p["rabi"] * dqme.sigmax()
    spin = dqme.Lindblad(H, [dqme.sigmaz()], rates=[p["dephasing"] / 2])
    result = dqme.evolve(
        spin, dqme.basis(2, 0), lengths, [dqme.transition(2, 1, 1)], t0=-p["delay"]
    )
    return p["base"] * (1 - p["contrast"] * result.expects[0].real)


def load(path):
    table = dqme.read_table(path)
    return 1e6 * table[0], table[1], table[2]


def simulate():
    lengths, sigma = np.linspace(0.01, 3, 60), 0.005
    noise = np.random.default_rng(0).normal(0, sigma, lengths.shape)
    return lengths, jax.jit(fluorescence)(TRUE, lengths) + noise, sigma


def analyse(lengths, signal, sigma):
    # An oscillation has a minimum at every wrong frequency, so start from many.
    bounds = {"rabi": (0.2, 5), "dephasing": (0, None), "delay": (-lengths[0], None)}
    return dqme.fit(fluorescence, INITIAL, lengths, signal, sigma=sigma, bounds=bounds, starts=16)


def main():
    parser = argparse.ArgumentParser(description="Fit Rabi oscillations.")
    parser.add_argument("file", nargs="?", type=Path, help="default: simulated data")
    file = parser.parse_args().file

    print(f"Fitting {file}." if file else f"No file was given: fitting data simulated with {TRUE}.")
    result = analyse(*(load(file) if file else simulate()))
    print(result)
    print(
        "Pi pulse: {:.4f} +- {:.4f} us".format(
            *result.derived(lambda p: 0.5 / p["rabi"] - p["delay"])
        )
    )

    figure = dqme.plot.fit(
        result,
        xlabel="Pulse length (µs)",
        ylabel="Fluorescence (normalised)",
        title=f"Rabi oscillations: {file.name if file else 'simulated data'}",
    )
    output = Path("figures", "fit_rabi.png")
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=150)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
