"""One propagator, applied again and again, gives the state at every later step."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dqme

# In units of the decay rate Γ.
HAMILTONIAN = [[0, 1], [1, 0.5]]
DURATION, STEPS = 10.0, 20

atom = dqme.Lindblad(HAMILTONIAN, [dqme.transition(2, 0, 1)])
start = dqme.density_matrix(dqme.basis(2, 0))

step = dqme.propagator(atom, DURATION / STEPS)
states = [start]
for _ in range(STEPS):
    states.append(dqme.unvec(step @ dqme.vec(states[-1])))

result = dqme.evolve(atom, start, np.linspace(0, DURATION, 301))
print(f"The two routes end {dqme.trace_distance(states[-1], result.final_state):.1e} apart")

figure, axes = plt.subplots(layout="constrained")
axes.plot(result.times, result.states[:, 0, 0].real, label="evolve")
axes.plot(np.linspace(0, DURATION, STEPS + 1), np.real(states)[:, 0, 0], "o", label="P(δt)ⁿ")
axes.axhline(dqme.steady_state(atom)[0, 0].real, color="0.5", linestyle=":", label="steady state")
axes.set(xlabel="Time Γt", ylabel="Population of |0⟩")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/semigroup.png")
