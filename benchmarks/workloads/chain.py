"""The magnetisation of a decaying Ising chain of 8 spins, from sparse operators."""

import dynamiqs as dq
import jax
import numpy as np

from benchmarks.spins import DECAY, TIMES, magnetisation
from benchmarks.timing import (
    arithmetic,
    compare,
    gradient_cost,
    growth,
    measure,
)

SPINS = 8


def with_dynamiqs(field):
    def at(op, site):
        return dq.tensor(*(op if i == site else dq.eye(2) for i in range(SPINS)))

    z = [at(dq.sigmaz(), i) for i in range(SPINS)]
    H = sum(field * at(dq.sigmax(), i) for i in range(SPINS))
    H += sum(z[i] @ z[i + 1] for i in range(SPINS - 1))
    result = dq.mesolve(
        H,
        [np.sqrt(DECAY) * at(dq.sigmam(), i) for i in range(SPINS)],
        dq.tensor(*[dq.basis(2, 0)] * SPINS),
        TIMES,
        exp_ops=z[:1],
        method=dq.method.Dopri8(rtol=1e-8, atol=1e-8),  # about the loosest that agrees
        save_states=False,
        progress_meter=False,
    )
    return result.expects[0].real


def run():
    dq.set_precision("double")
    ours, theirs = jax.jit(lambda field: magnetisation(SPINS, field)), jax.jit(with_dynamiqs)
    value = measure(lambda: ours(1.0))
    compare("chain", value, "dynamiqs", measure(lambda: theirs(1.0)), tolerance=1e-7, needed=2)
    slope = jax.jit(jax.value_and_grad(lambda field: ours(field).sum()))
    gradient = measure(lambda: slope(1.0))
    gradient_cost(value, gradient)
    longer = jax.jit(lambda field: magnetisation(SPINS, field, np.linspace(0, 50, 501)))
    growth("times and span", value, measure(lambda: longer(1.0)))
    arithmetic(lambda: ours(1.0), value)
