"""Entanglement seen from one side: the purity of one qubit of cos θ |00⟩ + sin θ |11⟩."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dqme

ANGLES = np.linspace(0, np.pi, 181)  # rad


def marginal_purity(theta):
    zero, one = dqme.basis(2, 0), dqme.basis(2, 1)
    pair = jnp.cos(theta) * dqme.tensor(zero, zero) + jnp.sin(theta) * dqme.tensor(one, one)
    return dqme.purity(dqme.partial_trace(pair, keep=0, dims=(2, 2)))


purities, slopes = jax.jit(jax.vmap(jax.value_and_grad(marginal_purity)))(ANGLES)
print(f"Lowest purity: {purities.min():.6f}, at the Bell states")

figure, axes = plt.subplots(layout="constrained")
axes.plot(ANGLES / np.pi, purities, label="purity of the first qubit")
axes.plot(ANGLES / np.pi, slopes, "--", label="its derivative with respect to θ")
axes.set(xlabel="θ / π", ylabel="Purity, and its slope")
figure.legend(loc="outside upper center", ncols=2)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/marginal_purity.png")
