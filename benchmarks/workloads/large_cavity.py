"""The steady state of a driven, damped cavity of 200 levels, and its gradient."""

import jax
import numpy as np

import dqme
from benchmarks.timing import check, measure, report

LEVELS = 200
DRIVE, DETUNING, DECAY = 5.0, 0.3, 1.0


def photons(p):
    a, n = dqme.destroy(LEVELS), dqme.number(LEVELS)
    cavity = dqme.Lindblad(p[1] * n + p[0] * (a + a.T), [a], [p[2]])
    return dqme.expect(n, dqme.steady_state(cavity)).real


def closed_form(p):
    return p[0] ** 2 / (p[1] ** 2 + p[2] ** 2 / 4)


def run():
    p, ours = np.array([DRIVE, DETUNING, DECAY]), jax.jit(jax.value_and_grad(photons))
    timing = measure(lambda: ours(p), seconds=0)
    error = check("large_cavity", timing.result, jax.value_and_grad(closed_form)(p), 1e-8)
    report("large_cavity", timing, f"; agrees with the closed form to {error:.0e}")
