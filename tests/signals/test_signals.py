import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate

import dqme
from dqme.signals import Drag, Function, Gaussian, Harmonic, Interpolated, PiecewiseConstant
from tests import models
from tests.models import EXCITED, SM, SX, SZ, close

T = np.linspace(-1, 4, 23)


def test_shapes_are_their_formulas():
    bell = 2 * np.exp(-((T - 1) ** 2) / 0.5)
    close(Harmonic(2j, 3, 0.4)(T), 2j * np.cos(3 * T + 0.4))
    close(Gaussian(2, 1, 0.5)(T), bell)
    close(Drag(2, 1, 0.5, 0.3)(T), bell + 0.3j * bell * (1 - T) / 0.25)
    close(Function(lambda t, a, p: a * jnp.sin(p["w"] * t), 2, {"w": 3})(T), 2 * np.sin(3 * T))


@pytest.mark.parametrize("count", [2, 3, 4, 9])
def test_interpolation_is_scipys_spline(count):
    times, values = 3 * np.linspace(0, 1, count) ** 2, models.matrix(count, 0)[0]
    t = np.append(T, times)
    expected = np.where((t >= 0) & (t <= 3), scipy.interpolate.CubicSpline(times, values)(t), 0)
    close(Interpolated(times, values)(t), expected)


def test_algebra_of_signals():
    def combine(a, b):
        return (1 - a * b.conj()) / 2 + np.float64(3) * a.real - jnp.asarray(2.0) * b.imag + -a - 1j

    a, b = Drag(1, 1, 1, 1), PiecewiseConstant([0, 1, 2], [1j, 2])
    close(combine(a, b)(T), combine(a(T), b(T)))


def test_algebra_of_driven_operators():
    x, y = models.matrix(2, 0), jnp.asarray(models.matrix(2, 1))

    def combine(a, b):
        drive = x * a + y - sum([b * y, 2 * (a * x)]) / 3
        square = b * (y @ dqme.dagger(drive) @ drive @ x - drive)
        return dqme.tensor(x, square, drive) + dqme.embed(y - drive, 1, (2, 2, 2))

    a, b = Drag(1, 1, 1, 1), Harmonic(1 + 2j, 3)
    close(combine(a, b)(0.7), combine(a(0.7), b(0.7)))


def test_signals_pass_through_jit_as_arguments():
    signal = Function(lambda t, w, shape: getattr(jnp, shape)(w * t), 2.0, "cos") * Gaussian(
        1, 0, 1
    )
    close(jax.jit(lambda s: s(0.5))(signal), signal(0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PiecewiseConstant([0, 2, 1], [1, 2]), "edges must not decrease"),
        (lambda: PiecewiseConstant([0, 1, 2], [1, 2, 3]), r"values has shape \(3,\).*\(2,\)"),
        (lambda: Interpolated([0, 1, 1], [1, 2, 3]), "times must increase"),
        (lambda: Gaussian(1, 0, 0), "width is 0.0, but must be positive"),
        (lambda: Harmonic([1, 2], 1), "amplitude must be a single number"),
        (lambda: Function(3.0), "fn must be a function"),
        (lambda: Function(lambda t: jnp.ones(2))(0.0), r"fn returned shape \(2,\)"),
        (lambda: Harmonic(1, 1) * SX + np.eye(3), r"\(3, 3\).*\(2, 2\)"),
        (lambda: Harmonic(1, 1) * SX * SZ, "Multiply with @"),
        (lambda: dqme.expect(Harmonic(1, 1) * SX, EXCITED), "op must be a constant array"),
        (lambda: dqme.Lindblad(SZ, [SM], [Harmonic(1j, 1)]), r"rates\[0\] is a complex signal"),
        (lambda: dqme.Lindblad(Harmonic(1, 1) * SM).matrix(), "non-Hermitian"),
        (lambda: dqme.evolve(Drag(1, 1, 0.1, 1) * SX, EXCITED, [0, 9]), "non-Hermitian"),
        (lambda: dqme.steady_state(dqme.Lindblad(Harmonic(1, 1) * SX, [SM])), "driven"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
