"""The steady state of a driven atom that decays and dephases, in closed form and numerically."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import sympy

import dqme

COUPLING, DECAY, DEPHASING = 1.0, 1.0, 0.2  # 1/µs
DETUNINGS = np.linspace(-8, 8, 201)  # 1/µs


def atom(coupling, detuning, decay, dephasing):
    """Return the Hamiltonian, jumps and rates, for symbols and for numbers alike."""
    H = [[0, coupling], [coupling, detuning]]
    return H, [dqme.transition(2, 0, 1), dqme.sigmaz()], [decay, dephasing]


symbols = sympy.symbols("Omega Delta gamma gamma_0", real=True)
population = dqme.symbolic.steady_state(*atom(*symbols))[1, 1]
print("Excited population:", population)
formula = dqme.symbolic.to_jax(population, symbols)


def closed_form(detuning):
    return formula(COUPLING, detuning, DECAY, DEPHASING)


def numerical(detuning):
    return dqme.steady_state(dqme.Lindblad(*atom(COUPLING, detuning, DECAY, DEPHASING)))[1, 1].real


figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
for function, x, style in [(closed_form, DETUNINGS, "-"), (numerical, DETUNINGS[::8], "o")]:
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(x)
    top.plot(x, values, style, label=function.__name__.replace("_", " "))
    bottom.plot(x, slopes, style)
top.legend()
top.set(ylabel="Excited population")
bottom.set(xlabel="Detuning (1/µs)", ylabel="Slope (µs)")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/symbolic_steady_state.png")
