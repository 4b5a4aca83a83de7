"""The posterior of a drive and a decay rate from simulated single shots, sampled with NumPyro.

It needs `pip install numpyro`. The model is an ordinary JAX function, so NUTS has its gradient.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro import distributions, infer

import dqme

RABI, DECAY = 3.0, 0.5  # rad/µs and 1/µs, for the simulation
TIMES, SHOTS = np.linspace(0.25, 4, 16), 20  # µs


def excited(rabi, decay):
    atom = dqme.Lindblad(rabi / 2 * dqme.sigmax(), [dqme.sigmam()], rates=[decay])
    result = dqme.evolve(atom, dqme.basis(2, 1), TIMES, [dqme.transition(2, 0, 0)], t0=0)
    return result.expects[0].real


def model(clicks):
    rabi = numpyro.sample("rabi", distributions.Uniform(2, 4))
    decay = numpyro.sample("decay", distributions.Exponential(1.0))
    numpyro.sample("clicks", distributions.Binomial(SHOTS, excited(rabi, decay)), obs=clicks)


clicks = np.random.default_rng(0).binomial(SHOTS, excited(RABI, DECAY))
sampler = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=800, progress_bar=False)
sampler.run(jax.random.key(0), clicks)
samples = sampler.get_samples()
for name, values in samples.items():
    print(f"{name}: {np.mean(values):.3f} +- {np.std(values):.3f}")

figure, axes = plt.subplots(layout="constrained")
axes.plot(samples["rabi"], samples["decay"], ".", alpha=0.4, label="posterior samples")
axes.plot(RABI, DECAY, "k+", markersize=14, label="simulated truth")
axes.set(xlabel="Rabi frequency (rad/µs)", ylabel="Decay rate (1/µs)")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/posterior.png")
