"""Each function in single precision and in any unit of time, against its double precision."""

import jax
import numpy as np
import pytest

import dqme
from dqme.signals import Harmonic, PiecewiseConstant
from tests import models
from tests.models import close

H0, JUMPS, RATES = models.model(3)
V, A, RHO = models.hermitian(3, 1), models.hermitian(3, 2), models.state(3, 3)
FREQUENCY = 1.3
PERIOD = 2 * np.pi / FREQUENCY
TIMES = np.array([0, 2.2, 11.0])
FRAME = models.rotate(models.unitary(3, 4), FREQUENCY * np.diag([0, 1, 2]))


def driven(unit):
    return unit * H0 + Harmonic(0.8 * unit, FREQUENCY * unit, 0.3) * V


def square(unit):
    return unit * H0 + PiecewiseConstant(np.array([0, 2, PERIOD]) / unit, [1, -1]) * (unit * V)


def damped(unit):
    return dqme.Lindblad(driven(unit), JUMPS, unit * RATES)


def modes(hamiltonian, unit):
    result = dqme.floquet_modes(hamiltonian, PERIOD / unit, TIMES / unit)
    return np.append(result.quasi_energies / unit, result.modes)


def probabilities(unit, **options):
    return dqme.transition_probabilities(driven(unit), PERIOD / unit, **options)


def markov(unit, coupling=1.0):
    # The unit of energy may be in the coupling or in the spectrum.
    bath = dqme.baths.Ohmic(0.05 / coupling**2, 4 * unit, 0.6 * unit)
    equation = dqme.FloquetMarkov(driven(unit), PERIOD / unit, [coupling * A], bath)
    return dqme.evolve(equation, RHO, TIMES / unit).states


CALLS = {
    "modes": lambda unit: modes(driven(unit), unit),
    "modes of a square wave": lambda unit: modes(square(unit), unit),
    "probabilities": probabilities,
    "probabilities in time": lambda unit: probabilities(unit, times=TIMES / unit),
    "Shirley": lambda unit: probabilities(unit, harmonics=8),
    "Shirley in time": lambda unit: probabilities(unit, harmonics=8, times=TIMES / unit),
    "hamiltonian": lambda unit: dqme.floquet_hamiltonian(driven(unit), PERIOD / unit, 2) / unit,
    "superoperator": lambda unit: dqme.floquet_superoperator(damped(unit), PERIOD / unit, 2) / unit,
    "limit cycle": lambda unit: dqme.periodic_steady_state(
        damped(unit), PERIOD / unit, TIMES / unit
    ),
    "its average": lambda unit: dqme.periodic_steady_state(damped(unit), PERIOD / unit),
    "method": lambda unit: (
        dqme.evolve(
            damped(unit), RHO, TIMES / unit, method=dqme.methods.Floquet(PERIOD / unit)
        ).states
    ),
    "Markov": markov,
    "Markov, scaled coupling": lambda unit: markov(unit, unit**0.5),
    "frame": lambda unit: dqme.rotating_frame(driven(unit), unit * FRAME)(0.7 / unit) / unit,
    "rwa": lambda unit: dqme.rotating_frame(driven(unit), unit * FRAME, rwa=True) / unit,
}


@pytest.fixture(scope="module")
def expected():
    results = {name: np.asarray(call(1.0)) for name, call in CALLS.items()}
    # JAX remembers the precision in which it first saw a constant.
    jax.clear_caches()
    yield results
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_any_unit(name, expected):
    with jax.enable_x64(False):
        for unit in (1.0, 1e-15, 1e-8, 1e8, 1e15):
            result = CALLS[name](unit)
            assert result.dtype in (np.float32, np.complex64)
            close(result, expected[name], 3e-5)
