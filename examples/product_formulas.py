"""The Baker-Campbell-Hausdorff and Zassenhaus series: each order gains a power of the step."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import dqme

STEPS = np.geomspace(0.003, 0.3, 9)
A = dqme.Lindblad(dqme.sigmax(), [dqme.sigmap()]).matrix()
B = dqme.Lindblad(dqme.sigmay(), [dqme.sigmam()]).matrix()


def errors(x, y, order):
    joined = expm(dqme.bch(x, y, order)) - expm(x) @ expm(y)
    split = np.linalg.multi_dot([expm(z) for z in dqme.zassenhaus(x, y, order)]) - expm(x + y)
    return np.abs(joined).max(), np.abs(split).max()


figure, axes = plt.subplots(layout="constrained")
for order in (1, 2, 4):
    joined, split = np.transpose([errors(step * A, step * B, order) for step in STEPS])
    (line,) = axes.loglog(STEPS, joined, label=f"BCH, order {order}")
    axes.loglog(STEPS, split, "--", color=line.get_color(), label=f"Zassenhaus, order {order}")
axes.set(xlabel="Step", ylabel="Largest error of the propagator")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/product_formulas.png")
