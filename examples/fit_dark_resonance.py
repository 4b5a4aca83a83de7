"""Fit a dark resonance: coherent population trapping in a three-level Λ system.

    python examples/fit_dark_resonance.py [scan.csv]

The file needs the columns "Lsr: Energy (eV)" and "Corrected PL". Without one, the spectrum is
simulated.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dqme

GHZ_PER_EV = 241799.0504
REFERENCE = 811489.0  # GHz, the laser frequency that is called zero
DECAY = 0.5  # 1/ns, from the excited level to each ground level

# center, detuning and rabi in GHz; dephasing in 1/ns; gain and background in counts
INITIAL = {
    "center": 0.5,
    "detuning": 5,
    "rabi": 2,
    "dephasing": 100,
    "gain": 25000,
    "background": 3000,
}
TRUE = {"center": 0.3, "detuning": 6, "rabi": 3, "dephasing": 45, "gain": 24000, "background": 3200}


def photoluminescence(p, frequencies):
    """Return the steady emission as the probe is scanned. Levels 0 and 1 are ground levels."""
    probed, excited = dqme.transition(3, 1, 1), dqme.transition(3, 2, 2)
    decays = [dqme.transition(3, 0, 2), dqme.transition(3, 1, 2)]
    lowering = sum(decays)
    drive = p["rabi"] / 2 * (lowering + dqme.dagger(lowering))
    H = 2 * jnp.pi * (drive - p["center"] * probed - p["detuning"] * excited)
    system = dqme.Lindblad(H, [*decays, excited], rates=[DECAY, DECAY, p["dephasing"]])
    (population,) = dqme.steady_state_scan(system, 2 * jnp.pi * probed, frequencies, [excited])
    return p["background"] + p["gain"] * population.real


def load(path):
    table = dqme.read_table(path)
    return GHZ_PER_EV * table["Lsr: Energy (eV)"] - REFERENCE, table["Corrected PL"]


def simulate():
    frequencies = 2 * np.sinh(np.linspace(-4.2, 4.2, 42))  # densest across the dip
    noise = np.random.default_rng(0).normal(0, 200, frequencies.shape)
    return frequencies, jax.jit(photoluminescence)(TRUE, frequencies) + noise


def analyse(frequencies, counts):
    return dqme.fit(
        photoluminescence, INITIAL, frequencies, counts, bounds={"dephasing": (0, None)}
    )


def main():
    parser = argparse.ArgumentParser(description="Fit a dark resonance.")
    parser.add_argument("file", nargs="?", type=Path, help="default: simulated data")
    file = parser.parse_args().file

    print(f"Fitting {file}." if file else "No file was given: fitting simulated data.")
    result = analyse(*(load(file) if file else simulate()))
    lines = str(result).splitlines()
    if not file:
        for row, value in enumerate(["true", *(TRUE[name] for name in result.names)]):
            lines[row] += f"  {value:>6}"
    print(*lines, sep="\n")

    figure = dqme.plot.fit(
        result,
        xlabel="Probe detuning (GHz)",
        ylabel="Photoluminescence (counts)",
        title=f"Dark resonance: {file.name if file else 'simulated data'}",
    )
    output = Path("figures", "fit_dark_resonance.png")
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=150)
    print(f"Saved {output}")


if __name__ == "__main__":
    main()
