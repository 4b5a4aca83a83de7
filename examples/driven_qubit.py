"""A dephasing qubit under a harmonic drive, far from resonance."""

from pathlib import Path

import numpy as np

import dqme

# In units of the qubit's frequency.
AMPLITUDE, FREQUENCY, DEPHASING = 1.0, 3.0, 0.3
TIMES = np.linspace(0, 30, 601)

H = dqme.sigmaz() / 2 + dqme.signals.Harmonic(AMPLITUDE, FREQUENCY) * dqme.sigmax() / 2
qubit = dqme.Lindblad(H, [dqme.transition(2, 1, 1)], rates=[DEPHASING])
bloch = {"σx": dqme.sigmax(), "σy": dqme.sigmay(), "σz": dqme.sigmaz()}
result = dqme.evolve(qubit, dqme.basis(2, 0), TIMES, bloch)
print(f"Final ⟨σz⟩: {result.expects['σz'][-1].real:.8f}")

figure = dqme.plot.expects(result)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/driven_qubit.png")
