"""A coherent superposition beside the mixture with the same populations, plus an empty level."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

ket = (dqme.basis(2, 0) + 1j * dqme.basis(2, 1)) / np.sqrt(2)
STATES = {"pure": dqme.density_matrix(ket), "mixed": dqme.identity(2) / 2}

figure, panels = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for (name, qubit), ax in zip(STATES.items(), panels, strict=True):
    rho = dqme.direct_sum(qubit, np.zeros((1, 1)))
    mean = dqme.expect(dqme.sigmay(), qubit).real
    print(
        f"{name}: is a state: {dqme.is_state(rho)}, purity {dqme.purity(rho):.2f}, <Y> {mean:.2f}"
    )
    figure.colorbar(ax.imshow(np.abs(rho), vmin=0, vmax=0.5), label="|ρ|")
    ax.set(title=name, xlabel="Column", ylabel="Row", xticks=range(3), yticks=range(3))
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/density_operators.png")
