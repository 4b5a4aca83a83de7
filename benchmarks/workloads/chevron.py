"""Rabi oscillations of a decaying qubit: `vmap(evolve)` over 1000 detunings, 201 times."""

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np

import dqme
from benchmarks.timing import (
    arithmetic,
    compare,
    duration,
    gradient_cost,
    growth,
    measure,
    note,
)

DETUNINGS = np.linspace(-5, 5, 1000)
TIMES = np.linspace(0, 20, 201)
RATES = np.array([0.05, 0.02])


def with_dqme(detunings, times=TIMES):
    def trace(detuning):
        H = detuning * dqme.sigmaz() / 2 + dqme.sigmax() / 2
        qubit = dqme.Lindblad(H, [dqme.sigmam(), dqme.sigmaz()], RATES)
        return dqme.evolve(qubit, dqme.basis(2, 1), times, [dqme.sigmaz()]).expects[0].real

    return jax.vmap(trace)(detunings)


def with_dynamiqs(detunings):
    sz, sx, sm = (op(layout=dq.dense) for op in (dq.sigmaz, dq.sigmax, dq.sigmam))
    H = detunings[:, None, None] * sz / 2 + sx / 2
    jumps = [np.sqrt(RATES[0]) * sm, np.sqrt(RATES[1]) * sz]
    result = dq.mesolve(
        H, jumps, dq.basis(2, 1), TIMES, exp_ops=[sz], method=dq.method.Expm(), save_states=False
    )
    return result.expects[:, 0].real


def timed(function, *arguments):
    compiled = jax.jit(function)
    return measure(lambda: compiled(*arguments))


def gradient(chevron):
    return jax.grad(lambda detunings: jnp.sum(chevron(detunings) ** 2))


def run():
    dq.set_precision("double")
    value, slope = timed(with_dqme, DETUNINGS), timed(gradient(with_dqme), DETUNINGS)
    compare("chevron", value, "dynamiqs", timed(with_dynamiqs, DETUNINGS), tolerance=1e-8, needed=3)
    peer = timed(gradient(with_dynamiqs), DETUNINGS)
    compare("chevron, gradient", slope, "dynamiqs", peer, tolerance=1e-8, needed=15)
    gradient_cost(value, slope)
    traced = timed(with_dqme, DETUNINGS, TIMES)
    note(f"traced times: {duration(traced.best)}, first call {duration(traced.first)}")
    growth("detunings", value, timed(with_dqme, np.linspace(-5, 5, 10000)))
    growth("times", value, timed(lambda d: with_dqme(d, np.linspace(0, 200, 2001)), DETUNINGS))
    arithmetic(lambda: with_dqme(DETUNINGS), value)
