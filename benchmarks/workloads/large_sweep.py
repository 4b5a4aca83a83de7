"""A million steady states of a driven atom, as a map over detuning and drive."""

import tempfile

import numpy as np

import dqme
from benchmarks.timing import check, duration, growth, measure, note, report

DECAY = 1.0
GRID = {"detuning": np.linspace(-5, 5, 1000), "rabi": np.linspace(0.01, 5, 1000)}


def state(detuning, rabi):
    H = detuning / 2 * dqme.sigmaz() + rabi / 2 * dqme.sigmax()
    return dqme.steady_state(dqme.Lindblad(H, [dqme.sigmam()], [DECAY]))


def closed_form(detuning, rabi):
    denominator = 4 * detuning**2 + 2 * rabi**2 + DECAY**2
    excited, coherence = rabi**2 / denominator, -rabi * (2 * detuning + 1j * DECAY) / denominator
    return np.moveaxis([[excited, coherence], [coherence.conj(), 1 - excited]], (0, 1), (2, 3))


def run():
    timing = measure(lambda: dqme.sweep(state, GRID, progress=False), seconds=0)
    exact = closed_form(*np.meshgrid(*GRID.values(), indexing="ij"))
    error = check("large_sweep", timing.result, exact, 1e-10)
    report("large_sweep", timing, f"; agrees with the closed form to {error:.0e}")

    tenth = GRID | {"rabi": GRID["rabi"][::10]}
    growth("points", measure(lambda: dqme.sweep(state, tenth, progress=False), seconds=0), timing)

    with tempfile.TemporaryDirectory() as folder:
        saved = measure(lambda: dqme.sweep(state, GRID, progress=False, checkpoint=folder), 0)
    check("large_sweep", saved.result, exact, 1e-10)
    note(f"with a checkpoint {duration(saved.first)}; reading it back {duration(saved.best)}")
