"""Convolutions and disorder averages agree with Voigt profiles and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import voigt_profile

import dqme
from dqme import broaden, disorder_average
from tests.models import close

FWHM = np.sqrt(8 * np.log(2))  # of a Gaussian of unit standard deviation
GRID = np.array([0.0, 0.31, -1.7, 2.9, 0.31, 40.0])


def lorentzian(x, width):
    return width / (2 * np.pi) / (x**2 + width**2 / 4)


def gaussian(x, width):
    return FWHM / width / np.sqrt(2 * np.pi) * jnp.exp(-((FWHM * x / width) ** 2) / 2)


@jax.jit
def voigt(grid, line, width):
    return broaden(lambda x: lorentzian(x, line), grid, gaussian=width)


@pytest.mark.parametrize("line", [1e-6, 1e-3, 1.0, 1e3, 1e6])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
def test_a_gaussian_response_gives_a_voigt_profile(line, unit):
    grid = GRID * max(line, 1)
    found = unit * voigt(unit * grid, unit * line, unit)
    close(found, voigt_profile(grid, 1 / FWHM, line / 2), 0, 1e-9)


def test_lorentzian_widths_add():
    lines = np.logspace(-6, 6, 5)
    found = jax.vmap(lambda w: broaden(lambda x: lorentzian(x, w), GRID, lorentzian=1))(lines)
    close(found, lorentzian(GRID, lines[:, None] + 1), 0, 1e-8)


def test_an_optical_line_in_hertz():
    found = broaden(lambda x: lorentzian(x - 4e14, 5e6), 4e14 + 1e7 * GRID, gaussian=2e7)
    close(found, voigt_profile(1e7 * GRID, 2e7 / FWHM, 2.5e6), 0, 1e-7)


@pytest.mark.parametrize(
    ("shape", "total", "line"), [(lorentzian, jnp.add, 0.01), (gaussian, jnp.hypot, 0.1)]
)
def test_derivatives_in_the_line_the_width_and_the_frequency(shape, total, line):
    def found(p):
        return broaden(lambda x: shape(x, p[0]), p[2], **{shape.__name__: p[1]})[0]

    def exact(p):
        return shape(p[2], total(p[0], p[1]))

    point = jnp.array([line, 1.3, 0.4])
    for derivative in jax.grad, jax.hessian:
        close(jax.jit(derivative(found))(point), jax.jit(derivative(exact))(point), 1e-6)


def test_an_unresolved_line_raises_or_is_nan_for_that_element_only():
    def peak(line):
        return broaden(lambda x: lorentzian(x, line), 0.3, gaussian=1.0, panels=32)[0]

    with pytest.raises(dqme.SolverError, match="Raise panels"):
        peak(1e-9)
    for result in jax.jit(jax.vmap(jax.value_and_grad(peak)))(jnp.array([1e-9, 3.0])):
        assert np.isnan(result).tolist() == [True, False]


def test_a_divergent_convolution_raises():
    with pytest.raises(dqme.SolverError, match="bounded"):
        broaden(jnp.square, 0.0, lorentzian=1.0)


def test_disorder_in_a_line_position_gives_a_voigt_profile():
    def average(**options):
        return disorder_average(lambda shift: lorentzian(GRID - shift, 0.5), 1.0, **options)

    with pytest.raises(dqme.SolverError, match="Raise points"):
        average()
    close(average(points=3200), voigt_profile(GRID, 1.0, 0.25))


def test_disorder_in_several_parameters_of_a_pytree():
    def function(x):
        return {"fringe": jnp.exp(1j * (x["a"] + 2 * x["b"].sum())), "variances": x["b"] ** 2}

    mean = disorder_average(function, {"a": 0.5, "b": np.array([0.2, 0.0])})
    close(mean["fringe"], np.exp(-(0.25 + 0.16) / 2))
    close(mean["variances"], [0.04, 0])


def test_ramsey_decay_has_exact_derivatives_or_nan():
    def derivatives(f):
        both = jax.vmap(lambda s: jnp.array([f(s), jax.grad(f)(s), jax.hessian(f)(s)]))
        return jax.jit(both)(jnp.array([0.0, 0.7, 30.0]))

    found = derivatives(lambda sigma: disorder_average(jnp.cos, sigma))
    close(found[:2], derivatives(lambda sigma: jnp.exp(-(sigma**2) / 2))[:2])
    assert np.isnan(found[2]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: broaden(jnp.cos, GRID), "exactly one"),
        (lambda: broaden(jnp.cos, GRID, gaussian=0), "gaussian is 0.0"),
        (lambda: broaden(jnp.sum, GRID, gaussian=1), r"returns shape \(\)"),
        (lambda: broaden(GRID, GRID, gaussian=1), "callable"),
        (lambda: disorder_average(jnp.cos, -1), "negative"),
        (lambda: disorder_average(jnp.sum, np.ones(20)), "random samples"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
