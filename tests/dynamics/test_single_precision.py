"""Every method of propagation in single precision, in units from 1e-15 to 1e15."""

import jax
import numpy as np
import pytest

import dqme
from dqme import methods
from dqme.signals import Drag, Function, Harmonic, Interpolated, PiecewiseConstant
from tests import models
from tests.models import close

H, JUMPS, RATES = models.model()
V, RHO, KET = models.hermitian(3, 1), models.state(3, 2), models.ket(3, 3)
TIMES, EDGES = np.array([0, 0.3, 1, 2]), np.array([0.2, 0.7, 1.1, 1.6])


def constant(unit):
    return dqme.Lindblad(unit * H, JUMPS, unit * RATES)


def sliced(unit):
    return constant(unit) + dqme.Lindblad(PiecewiseConstant(EDGES / unit, [unit, -unit, 0]) * V)


def smooth(unit):
    signal = Drag(unit, 1 / unit, 0.2 / unit, 0.1 / unit).imag * Harmonic(1, 5 * unit)
    signal += Interpolated(EDGES / unit, unit * np.array([1, -1, 2, 0.5]))
    return constant(unit) + dqme.Lindblad((signal + Function(lambda t: unit * (unit * t))) * V)


def banded(unit):
    a = np.diag(np.sqrt(np.arange(1, 12)), 1)
    return dqme.Lindblad(unit * (a + a.T), [a], [unit]), np.eye(12)[0]


def evolved(model, method=None):
    return lambda unit: dqme.evolve(model(unit), RHO, TIMES / unit, method=method).states


def slope(unit):
    def final(amplitude):
        return dqme.evolve(unit * H + Harmonic(unit * amplitude, unit) * V, KET, TIMES / unit)

    return jax.grad(lambda amplitude: final(amplitude).final_state[0].real)(0.5)


CALLS = {
    "Expm": evolved(constant),
    "Eigenmodes": evolved(constant, methods.Eigenmodes()),
    "Krylov": evolved(sliced, methods.Krylov()),
    "Taylor, sliced": evolved(sliced),
    "Taylor, smooth": evolved(smooth),
    "ODE": evolved(smooth, methods.ODE()),
    "Magnus": evolved(smooth, methods.Magnus(4)),
    "Trotter": evolved(sliced, methods.Trotter(4)),
    "stored entries": lambda unit: dqme.evolve(*banded(unit), TIMES / unit).states,
    "gradient": slope,
    "propagator": lambda unit: dqme.propagator(sliced(unit), 2 / unit),
    "gate_fidelity": lambda unit: dqme.gate_fidelity(sliced(unit), 2 / unit, np.eye(3)),
    "correlation": lambda unit: dqme.correlation(constant(unit), V, H, TIMES / unit),
    "g2": lambda unit: dqme.g2(constant(unit), JUMPS[0], TIMES / unit),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_single_precision_agrees_with_double_in_any_units(name):
    expected = np.asarray(CALLS[name](1.0))
    jax.clear_caches()  # what was traced in one precision cannot be lowered in the other
    try:
        with jax.enable_x64(False):
            for unit in (1e-15, 1.0, 1e15):
                result = CALLS[name](unit)
                assert result.dtype in (np.float32, np.complex64)
                close(result, expected, 1e-4)
    finally:
        jax.clear_caches()
