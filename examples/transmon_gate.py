"""An X gate on a transmon that leaks and decays: a shaped pulse against a tuned DRAG pulse."""

from pathlib import Path

import numpy as np

import dqme

ANHARMONICITY = -2 * np.pi * 0.2  # rad/ns
T1, T_PHI = 50e3, 80e3  # ns
DURATION = 8.0  # ns
LIMIT = 2 * np.pi * 0.15  # rad/ns, for each quadrature
EDGES = np.linspace(0, DURATION, 21)  # the generator plays 2.5 samples per ns

a, n = dqme.destroy(4), dqme.number(4)


def gate_error(samples):
    drive = dqme.signals.PiecewiseConstant(EDGES, samples) * dqme.dagger(a) / 2
    H = ANHARMONICITY / 2 * (n @ n - n) + drive + dqme.dagger(drive)
    transmon = dqme.Lindblad(H, [a, n], rates=[1 / T1, 2 / T_PHI])
    return 1 - dqme.gate_fidelity(transmon, DURATION, dqme.sigmax(), subspace=[0, 1])


def drag(p):
    """Return the samples of a DRAG pulse on resonance."""
    envelope = dqme.signals.Drag(p["amplitude"], DURATION / 2, p["width"], p["beta"])
    return envelope((EDGES[1:] + EDGES[:-1]) / 2)


guess = {"amplitude": 0.7, "width": 2.0, "beta": 0.4}
tuned = dqme.optimize_pulse(lambda p: gate_error(drag(p)), guess, bounds={"width": (0.5, 8)})
result = dqme.optimize_pulse(gate_error, drag(guess), bounds=(-LIMIT, LIMIT))

print(result)
print(f"Error of the tuned DRAG pulse: {tuned.loss:.2e}")
print(f"Error of a two-level qubit from decay alone: {DURATION * (1 / T1 + 1 / T_PHI) / 3:.2e}")

pulses = {
    "shaped": dqme.signals.PiecewiseConstant(EDGES, result.params),
    "DRAG": dqme.signals.PiecewiseConstant(EDGES, drag(tuned.params)),
}
times = np.linspace(0, DURATION, 800, endpoint=False)
figure = dqme.plot.pulse(result, pulses, times, xlabel="Time (ns)", ylabel="Drive (rad/ns)")
figure.axes[1].axhline(tuned.loss, color="C1", label="tuned DRAG")
figure.axes[1].legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/transmon_gate.png")
