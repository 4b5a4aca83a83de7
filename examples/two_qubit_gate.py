"""A CNOT gate from a fixed ZZ coupling and a smooth drive on each qubit."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import dqme

COUPLING = 2 * np.pi * 0.01  # rad/ns; no pulse makes a CNOT in less than π / COUPLING
DURATION = 80.0  # ns
LIMIT = 2 * np.pi * 0.03  # rad/ns, for each quadrature
EDGES = np.linspace(0, DURATION, 33)
CNOT = dqme.direct_sum(dqme.identity(2), dqme.sigmax())


def pulses(samples):
    return {qubit: dqme.signals.PiecewiseConstant(EDGES, samples[qubit]) for qubit in samples}


def gate_error(samples):
    H = COUPLING / 4 * dqme.tensor(dqme.sigmaz(), dqme.sigmaz())
    for site, qubit in enumerate(["control", "target"]):
        drive = pulses(samples)[qubit] * dqme.embed(dqme.sigmam() / 2, site, (2, 2))
        H = H + drive + dqme.dagger(drive)
    return 1 - dqme.gate_fidelity(H, DURATION, CNOT)


def loss(samples):
    roughness = sum(dqme.smoothness_penalty(jnp.pad(v, 1) / LIMIT) for v in samples.values())
    return gate_error(samples) + 1e-2 * roughness


rng = np.random.default_rng(0)
guess = {qubit: rng.normal(0, LIMIT / 10, (32, 2)) @ [1, 1j] for qubit in ["control", "target"]}
result = dqme.optimize_pulse(loss, guess, bounds=(-LIMIT, LIMIT))
print(result)
print(f"Gate error without the penalty: {gate_error(result.params):.1e}")

times = np.linspace(0, DURATION, 800, endpoint=False)
figure = dqme.plot.pulse(
    result, pulses(result.params), times, xlabel="Time (ns)", ylabel="Drive (rad/ns)"
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/two_qubit_gate.png")
