"""The multiphoton resonances of a Kerr resonator, as a map that survives being interrupted.

Stop the script and run it again: it goes on from the last finished batch. After changing a
parameter, remove the checkpoint's folder or name another.
"""

from pathlib import Path

import numpy as np

import dqme

KERR, LINEWIDTH = -10.0, 0.5  # MHz
LEVELS = 7
DETUNINGS = np.linspace(-17, 3, 81)  # MHz, drive minus resonator
DRIVES = np.linspace(0.2, 4, 20)  # MHz
CHECKPOINT = "figures/resumable_map.checkpoint"


def photons(detuning, drive):
    a, n = dqme.destroy(LEVELS), dqme.number(LEVELS)
    H = -detuning * n + KERR / 2 * (n @ n - n) + drive * (a + dqme.dagger(a))
    resonator = dqme.Lindblad(2 * np.pi * H, [a], rates=[2 * np.pi * LINEWIDTH])
    return dqme.expect(n, dqme.steady_state(resonator)).real


values = dqme.sweep(photons, {"detuning": DETUNINGS, "drive": DRIVES}, checkpoint=CHECKPOINT)

figure = dqme.plot.map2d(
    DETUNINGS,
    DRIVES,
    values,
    xlabel="Detuning (MHz)",
    ylabel="Drive (MHz)",
    colorbar_label="Photons",
)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/resumable_map.png")
