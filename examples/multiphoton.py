"""Multiphoton resonances of a strongly driven qubit, without and with dephasing.

A resonance stands where the splitting is a whole number of photons. Dephasing broadens it.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dqme

# Angular frequencies and rates, all in one arbitrary unit.
TUNNELLING, FREQUENCY = 0.2, 1.5
AMPLITUDES = np.array([0.05, 0.2, 1.0])
DEPHASING_RATES = np.array([0.005, 0.05, 0.1])
RESONANCES = np.sqrt((FREQUENCY * np.arange(1, 5)) ** 2 - 4 * TUNNELLING**2)
# An even grid would step over the narrow resonances. Negative biases mirror these.
BIASES = np.union1d(np.linspace(0, 6, 151), RESONANCES)
PERIOD = 2 * np.pi / FREQUENCY


def model(bias, amplitude):
    """Return the Hamiltonian, and the eigenstates of its static part as columns."""
    static = bias / 2 * dqme.sigmaz() + TUNNELLING * dqme.sigmax()
    drive = dqme.signals.Harmonic(amplitude, FREQUENCY) * dqme.sigmaz()
    return static + drive, jnp.linalg.eigh(static)[1]


def coherent(bias, amplitude):
    H, basis = model(bias, amplitude)
    return dqme.transition_probabilities(H, PERIOD, basis=basis)[1, 0]


def dephased(bias, rate):
    H, basis = model(bias, AMPLITUDES[-1])
    ground, excited = basis.T
    qubit = dqme.Lindblad(H, [dqme.sigmaz()], rates=[rate])
    rho = dqme.evolve(qubit, ground, [0, 10 / rate], method=dqme.methods.Floquet(PERIOD)).states[-1]
    return (excited.conj() @ rho @ excited).real


figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
for ax, probability, name, values in [
    (top, coherent, "V", AMPLITUDES),
    (bottom, dephased, "Γ", DEPHASING_RATES),
]:
    scan = jax.jit(jax.vmap(probability, (0, None)))
    for value in values:
        ax.plot(BIASES, scan(BIASES, value), label=f"{name} = {value:g}")
    ax.vlines(RESONANCES, 0, 0.55, "0.6", ":", zorder=1)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(ylabel="Excitation probability")
top.set(title="No dephasing, averaged over time (dotted: 1 to 4 photons)")
bottom.set(title=f"With dephasing, at t = 10/Γ and V = {AMPLITUDES[-1]:g}", xlabel="Bias δ")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/multiphoton.png")
