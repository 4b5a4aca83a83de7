"""A whole fit of six parameters to a simulated dark resonance of 42 points."""

import jax
import numpy as np
import qutip
import scipy.optimize

from benchmarks.timing import arithmetic, compare, gradient_cost, growth, measure
from examples import fit_dark_resonance as example

X, Y = map(np.asarray, example.simulate())
LEVELS = [qutip.basis(3, i) for i in range(3)]
PROBED, EXCITED = LEVELS[1].proj(), LEVELS[2].proj()
DECAYS = [level * LEVELS[2].dag() for level in LEVELS[:2]]
DRIVE = sum(op + op.dag() for op in DECAYS)


def residuals_with_qutip(values):
    center, detuning, rabi, dephasing, gain, background = values
    jumps = [np.sqrt(example.DECAY) * op for op in DECAYS] + [np.sqrt(abs(dephasing)) * EXCITED]
    fixed = qutip.liouvillian(2 * np.pi * (rabi / 2 * DRIVE - detuning * EXCITED), jumps)
    slope = qutip.liouvillian(2 * np.pi * PROBED)
    states = [qutip.steadystate(fixed + (x - center) * slope, method="svd") for x in X]
    return background + gain * np.array([rho[2, 2].real for rho in states]) - Y


def with_scipy():
    start = list(example.INITIAL.values())
    return scipy.optimize.least_squares(residuals_with_qutip, start, method="lm").x


def run():
    ours, peer = measure(lambda: example.analyse(X, Y)), measure(with_scipy)
    whole = jax.jit(example.analyse)
    compiled = measure(lambda: whole(X, Y))

    def relative(result):
        return np.array(list(result.params.values())) / peer.result

    shared = {"peer_name": "SciPy with QuTiP", "peer": peer._replace(result=np.ones(6))}
    compare("fit", ours, **shared, tolerance=1e-2, needed=25, answer=relative)
    compare("fit under jit", compiled, **shared, tolerance=1e-2, needed=50, answer=relative)
    influence = jax.jit(jax.grad(lambda y: example.analyse(X, y).params["center"]))
    gradient_cost(compiled, measure(lambda: influence(Y)))
    x, y = np.repeat(X, 10), np.repeat(Y, 10)
    growth("points", ours, measure(lambda: example.analyse(x, y)))
    arithmetic(lambda: example.analyse(X, Y).params, compiled)
