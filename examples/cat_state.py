"""A cat state loses its fringes long before its photons: the Wigner function at three times."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

LEVELS, ALPHA = 20, 2.0
TIMES = [0, 0.1, 0.5]  # in lifetimes of a photon

cat = dqme.coherent(LEVELS, ALPHA) + dqme.coherent(LEVELS, -ALPHA)
cavity = dqme.Lindblad(None, [dqme.destroy(LEVELS)])
states = dqme.evolve(cavity, cat / np.linalg.norm(cat), TIMES).states

figure, panels = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for time, rho, ax in zip(TIMES, states, panels, strict=True):
    dqme.plot.wigner(rho, np.linspace(-5, 5, 101), title=f"t = {time} lifetimes", ax=ax)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/cat_state.png")
