"""An X gate that tolerates a detuning: the loss is a mean over `jax.vmap`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dqme

DURATION = 0.4  # µs
LIMIT = 10.0  # MHz, for each quadrature of the Rabi frequency
SPREAD = 2.0  # MHz, the largest detuning to tolerate
EDGES = np.linspace(0, DURATION, 17)


def gate_error(samples, detuning):
    drive = dqme.signals.PiecewiseConstant(EDGES, samples) * (np.pi * dqme.sigmam())
    H = np.pi * detuning * dqme.sigmaz() + drive + dqme.dagger(drive)
    return 1 - dqme.gate_fidelity(H, DURATION, dqme.sigmax())


gate_errors = jax.vmap(gate_error, in_axes=(None, 0))


def loss(samples):
    return gate_errors(samples, np.linspace(-SPREAD, SPREAD, 9)).mean()


guess = np.random.default_rng(0).normal(0, 2, (16, 2)) @ [1, 1j]
result = dqme.optimize_pulse(loss, guess, bounds=(-LIMIT, LIMIT), target=1e-5)
print(result)

# A π pulse at full power. In the middle of the gate, it echoes away the phase of the wait.
square = np.pad([LIMIT, LIMIT], 7)
detunings = np.linspace(-2 * SPREAD, 2 * SPREAD, 200)
figure, axes = plt.subplots(layout="constrained")
axes.semilogy(detunings, gate_errors(result.params, detunings), label="robust pulse")
axes.semilogy(detunings, gate_errors(square, detunings), label="square pulse")
axes.axvspan(-SPREAD, SPREAD, color="0.92", zorder=0, label="optimised range")
axes.set(xlabel="Detuning (MHz)", ylabel="Gate error")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/robust_gate.png")
