"""Fit the photon autocorrelation of a single emitter with a shelving level.

    python examples/fit_g2.py [histogram.dat]

The file's first two columns are the delay in ps and the coincidence counts. Without one, the
histogram is simulated.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import dqme

GROUND, EXCITED, SHELF = range(3)
DECAY = 1 / 20  # 1/ns. Assumed: one histogram cannot separate it from the pump.

# pump, shelving and recovery in 1/ns; offset in ns; level in counts
INITIAL = {"pump": 0.05, "shelving": 0.01, "recovery": 0.01, "offset": 0.1, "purity": 0.7}
TRUE = {
    "pump": 0.03,
    "shelving": 0.008,
    "recovery": 0.006,
    "offset": -0.6,
    "purity": 0.8,
    "level": 2000,
}


def coincidences(p, delays):
    """Return the counts. Uncorrelated background light makes `purity` less than 1."""
    emission = dqme.transition(3, GROUND, EXCITED)
    jumps = [
        emission,
        dqme.transition(3, EXCITED, GROUND),
        dqme.transition(3, SHELF, EXCITED),
        dqme.transition(3, GROUND, SHELF),
    ]
    emitter = dqme.Lindblad(None, jumps, [DECAY, p["pump"], p["shelving"], p["recovery"]])
    return p["level"] * (1 + p["purity"] * (dqme.g2(emitter, emission, delays - p["offset"]) - 1))


def load(path):
    table = dqme.read_table(path)
    return table[0] / 1000, table[1]


def simulate():
    delays = np.linspace(-400, 400, 801)
    return delays, np.random.default_rng(0).poisson(jax.jit(coincidences)(TRUE, delays))


def analyse(delays, counts):
    sigma = np.sqrt(np.maximum(counts, 1))  # an empty bin is not infinitely precise
    bounds = dict.fromkeys(["pump", "shelving", "recovery"], (0, None))
    initial = INITIAL | {"level": np.median(counts)}
    return dqme.fit(coincidences, initial, delays, counts, sigma=sigma, bounds=bounds)


def main():
    parser = argparse.ArgumentParser(description="Fit a photon autocorrelation.")
    parser.add_argument("file", nargs="?", type=Path, help="default: simulated data")
    file = parser.parse_args().file

    print(f"Fitting {file}." if file else f"No file was given: fitting data simulated with {TRUE}.")
    result = analyse(*(load(file) if file else simulate()))
    print(result)

    figure = dqme.plot.fit(
        result,
        xlabel="Delay (ns)",
        ylabel="Coincidences (counts)",
        title=f"Antibunching: {file.name if file else 'simulated data'}",
    )
    output = Path("figures", "fit_g2.png")
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=150)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
