"""A dissipative phase transition: decaying spins that interact through their mean field."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dqme

# In units of the decay rate.
FIELD = 1.0
COUPLINGS = np.linspace(0.05, 2, 40)
CRITICAL = (FIELD**2 + 1 / 4) / (2 * FIELD)


def mean_field(t, rho, coupling):
    H = -coupling * dqme.expect(dqme.sigmax(), rho).real * dqme.sigmax()
    return -1j * dqme.commutator(H, rho)


def magnetisation(coupling):
    spin = dqme.Lindblad(FIELD * dqme.sigmaz() / 2, [dqme.sigmam()])
    tilted = np.array([0.6, 0.8])  # the seed breaks the symmetry
    rho = dqme.steady_state(spin + dqme.Nonlinear(mean_field, coupling), initial=tilted)
    return dqme.expect(dqme.sigmax(), rho).real


order = jax.jit(jax.vmap(magnetisation))(COUPLINGS)
print(f"Largest magnetisation: {order.max():.4f}")

figure, axes = plt.subplots(layout="constrained")
axes.plot(COUPLINGS, order, "o-", label="steady state")
axes.axvline(CRITICAL, color="0.5", linestyle=":", label="critical coupling")
axes.set(xlabel="Coupling J / Γ", ylabel="Magnetisation ⟨σx⟩")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/mean_field.png")
