"""One line at several drive powers, fitted at once to simulated counts.

A single line cannot tell dephasing from power broadening. Together, the lines can.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dqme

POWERS = np.array([0.2, 1.0, 5.0])  # mW
DETUNINGS = np.linspace(-15, 15, 61)  # rad/µs
DECAY = 1.0  # 1/µs, known
# coupling in rad/µs per √mW; dephasing in 1/µs; gain and each scan's background in counts
TRUE = {"coupling": 1.5, "dephasing": 0.6, "gain": 400.0, "background": np.array([2.0, 4.0, 9.0])}
INITIAL = {"coupling": 1.0, "dephasing": 1.0, "gain": 300.0, "background": np.ones(3)}


def counts(p, detunings):
    def line(power):
        H = p["coupling"] * jnp.sqrt(power) / 2 * dqme.sigmax()
        atom = dqme.Lindblad(H, [dqme.sigmam(), dqme.sigmaz()], [DECAY, p["dephasing"] / 2])
        return dqme.steady_state_scan(atom, dqme.sigmaz() / 2, detunings)[:, 0, 0].real

    return p["background"][:, None] + p["gain"] * jax.vmap(line)(POWERS)


simulated = np.random.default_rng(0).poisson(jax.jit(counts)(TRUE, DETUNINGS))
bounds = dict.fromkeys(INITIAL, (0, None))
result = dqme.fit(counts, INITIAL, DETUNINGS, simulated, bounds=bounds, loss=dqme.losses.Poisson())
print(result)

figure = dqme.plot.fit(result, xlabel="Detuning (rad/µs)", ylabel="Counts", title="Simulated data")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/global_fit.png")
