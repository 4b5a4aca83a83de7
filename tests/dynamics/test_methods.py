"""One table of models through every method."""

import functools

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme
from dqme import methods
from dqme.signals import Drag, Harmonic, Interpolated, PiecewiseConstant
from tests import models
from tests.models import GROUND, SM, SX, SY, SZ, close

H, JUMPS, RATES = models.model()
V, OP, RHO, KET = models.hermitian(3, 1), models.matrix(3, 2), models.state(3, 3), models.ket(3, 4)
TIMES, EDGES = np.array([0, 0.4, 1.1, 1.1, 2]), np.array([-0.5, 0.4, 0.9, 1.7])
STEPS = np.array([0.8, -1j, 0.5 + 0.5j])


def steps(t):
    return np.r_[0, STEPS, 0][np.searchsorted(EDGES, t, "right")]


def drag(t):
    return np.exp(-((t - 1) ** 2) / 0.02) * (1 + 0.05j * (1 - t) / 0.01)


def drive(s):
    return s * OP + dqme.dagger(s * OP)


def plain_drive(s):
    return s * OP + (s * OP).conj().T


STEPWISE = PiecewiseConstant(EDGES, STEPS)
# For each model: its class, the generator, the state, and the same equation in NumPy.
MODELS = {
    "constant": (
        "constant",
        dqme.Lindblad(H) + dqme.Lindblad(V, JUMPS, RATES),
        OP,
        lambda t, rho: models.lindblad_rhs(H + V, JUMPS, RATES, rho),
    ),
    "ket": ("constant", H, KET, lambda t, ket: -1j * H @ ket),
    "pulsed": (
        "stepwise",
        dqme.Lindblad(H + drive(STEPWISE)) + dqme.Lindblad(None, JUMPS, [1 + STEPWISE.real, 0.3]),
        RHO,
        lambda t, rho: models.lindblad_rhs(
            H + plain_drive(steps(t)), JUMPS, [1 + steps(t).real, 0.3], rho
        ),
    ),
    "pulsed ket": (
        "stepwise",
        H + drive(STEPWISE),
        KET,
        lambda t, ket: -1j * (H + plain_drive(steps(t))) @ ket,
    ),
    "mixed": (
        "smooth",
        dqme.Lindblad(H + drive(Drag(1, 1, 0.1, 0.05)))
        + dqme.Lindblad(None, [STEPWISE * Harmonic(1, 2) * JUMPS[0] + JUMPS[1]]),
        RHO,
        lambda t, rho: models.lindblad_rhs(
            H + plain_drive(drag(t)), [steps(t) * np.cos(2 * t) * JUMPS[0] + JUMPS[1]], [1], rho
        ),
    ),
    "nonlinear": (
        "nonlinear",
        dqme.Nonlinear(
            lambda t, rho, s: -1j * s(t) * jnp.sum(V.T * rho) * (V @ rho - rho @ V), STEPWISE.real
        )
        + dqme.Lindblad(H, JUMPS, RATES),
        RHO,
        lambda t, rho: models.lindblad_rhs(
            H + steps(t).real * np.sum(V.T * rho) * V, JUMPS, RATES, rho
        ),
    ),
}
CLASSES = ["constant", "stepwise", "smooth", "nonlinear"]
# For each method: the most general class that it takes, and its accuracy.
METHODS = {
    "default": (None, "nonlinear", 1e-9),
    "Expm": (methods.Expm(), "stepwise", 1e-10),
    "Taylor": (methods.Taylor(), "smooth", 1e-10),
    "Eigenmodes": (methods.Eigenmodes(), "constant", 1e-10),
    "Magnus": (methods.Magnus(200), "smooth", 1e-9),
    "Trotter": (methods.Trotter(100, order=4), "smooth", 1e-9),
    "ODE": (methods.ODE(), "nonlinear", 1e-7),
}


@functools.cache
def reference(model):
    _, _, state, slope = MODELS[model]
    return models.integrated(slope, state, TIMES, EDGES)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("model", MODELS)
def test_every_method_solves_every_model_or_names_one_that_does(model, name):
    (kind, generator, state, _), (method, widest, tolerance) = MODELS[model], METHODS[name]
    if CLASSES.index(kind) > CLASSES.index(widest):
        with pytest.raises(
            ValueError, match=rf"methods\.{name} needs .* Use methods\.(ODE|Taylor)"
        ):
            dqme.evolve(generator, state, TIMES, method=method)
    else:
        close(
            dqme.evolve(generator, state, TIMES, method=method).states, reference(model), tolerance
        )


@pytest.mark.parametrize("name", METHODS)
def test_every_method_gives_the_propagator(name):
    method, widest, tolerance = METHODS[name]
    model = {"constant": "constant", "stepwise": "pulsed"}.get(widest, "mixed")
    states = reference(model)
    matrix = dqme.propagator(MODELS[model][1], TIMES[-1], t0=TIMES[1], method=method)
    close(models.unvec(matrix @ models.vec(states[1])), states[-1], 3 * tolerance)


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (methods.Trotter, 1),
        (methods.Trotter, 2),
        (methods.Trotter, 4),
        (methods.Magnus, 2),
        (methods.Magnus, 4),
    ],
)
def test_error_falls_with_the_order(method, order):
    generator = dqme.Lindblad(Harmonic(1, 2) * SX, [SM.T]) + dqme.Lindblad(SY, [SM])
    exact = models.integrated(
        lambda t, rho: models.lindblad_rhs(np.cos(2 * t) * SX + SY, [SM.T, SM], [1, 1], rho),
        np.diag(GROUND),
        [0, 1],
    )
    coarse, fine = (
        np.abs(dqme.evolve(generator, GROUND, [0, 1], method=method(n, order)).states - exact).max()
        for n in (16, 32)
    )
    close(np.log2(coarse / fine), order, 0.1)


def test_implicit_solver_crosses_fast_decay():
    generator = dqme.Lindblad(None, [SM, SM.T], [1e9, 1e9 * Interpolated([0, 1], [0, 1])])
    method = methods.ODE(diffrax.Kvaerno5(), max_steps=2000)
    close(dqme.evolve(generator, GROUND, [0, 0.5], method=method).final_state[0, 0], 1 / 3, 1e-7)


def test_solver_without_an_error_estimate_takes_fixed_steps():
    result = dqme.evolve(SZ, GROUND, [0, 1], method=methods.ODE(diffrax.Euler(), max_step=1 / 64))
    close(result.final_state[1], (1 + 1j / 64) ** 64)


@pytest.mark.parametrize("method", [methods.Taylor(), methods.ODE(diffrax.Dopri8(), rtol=1e-11)])
def test_many_levels_need_no_matrix(method):
    a = np.array(dqme.destroy(24))
    cavity = dqme.Lindblad(PiecewiseConstant([0, 2], [0.5]) * (a + a.T), [a])
    amplitude = dqme.evolve(cavity, dqme.basis(24, 0), [0, 3], [a], method=method).expects[0, 1]
    close(amplitude, -1j * (1 - np.exp(-1)) * np.exp(-0.5))


def test_eigenmodes_refuses_an_exceptional_point():
    with pytest.raises(dqme.SolverError, match="exceptional point"):
        dqme.evolve(models.atom(0.25), GROUND, [0, 3], method=methods.Eigenmodes())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: methods.Trotter(10, order=3), "order is 3"),
        (lambda: methods.Magnus(0), "steps is 0"),
        (lambda: methods.ODE("tsit5"), "solver is 'tsit5'"),
        (lambda: methods.ODE(diffrax.Euler()), "max_step"),
        (lambda: dqme.propagator(MODELS["nonlinear"][1], 1), "has no matrix"),
    ],
)
def test_bad_options_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
