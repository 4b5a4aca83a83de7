"""Fits whose derivatives, starts or units are awkward."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dqme

T = np.linspace(0, 8, 41)
NOISE = np.random.default_rng(0).normal(size=T.size)


def stretched(p, t):
    return p["a"] * jnp.exp(-((t / p["T"]) ** p["n"])) + p["c"]


def by_scipy(model, start, x, y, sigma=None):
    def curve(x, *values):
        return np.asarray(model(dict(zip(start, values, strict=True)), x))

    values, covariance = scipy.optimize.curve_fit(
        curve,
        x,
        y,
        list(start.values()),
        sigma,
        absolute_sigma=sigma is not None,
        xtol=1e-14,
        ftol=1e-14,
    )
    return values, np.sqrt(np.diag(covariance))


def vector(by_name):
    return np.array(list(by_name.values()), float)


@pytest.mark.parametrize("exponent", [0.7, 1.0, 1.5])
def test_a_stretched_exponential_from_time_zero(exponent):
    y = stretched({"a": 1, "T": 2, "n": 0.6, "c": 0}, T) + 0.01 * NOISE
    start = {"a": 0.8, "T": 1.5, "n": exponent, "c": 0.0}
    values, errors = by_scipy(stretched, start, T, y)
    result = dqme.fit(stretched, start, T, y)
    assert result.converged
    np.testing.assert_allclose((vector(result.params) - values) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(vector(result.errors), errors, rtol=1e-4)
    at_zero = result.derived(lambda p: p["a"] + p["c"])[1]
    np.testing.assert_allclose(result.band(T)[1][0], at_zero, rtol=1e-6)


@pytest.mark.slow
def test_counts_of_a_stretched_exponential_in_a_batch_and_within_bounds():
    truth = {"a": 1e4, "T": 2.0, "n": 0.6, "c": 100.0}
    counts = np.random.default_rng(1).poisson(stretched(truth, T), (2, T.size))

    def fit(y):
        def model(p, t):
            return jnp.where(p["n"] <= 0.7, stretched(p, t), jnp.nan)

        start, bounds = truth | {"n": 0.7}, {"n": (0.1, 0.7)}
        return dqme.fit(model, start, T, y, bounds=bounds, loss=dqme.losses.Poisson())

    result = jax.vmap(fit)(counts)
    assert result.converged.all()
    assert (result.errors["n"] < 0.02).all()
    assert (abs(result.params["n"] - 0.6) < 3 * result.errors["n"]).all()


def excited(rate):
    return dqme.steady_state(dqme.Lindblad(dqme.sigmax(), [dqme.sigmam()], [rate]))[0, 0].real


def test_a_solve_that_fails_at_the_start_gives_its_own_cause():
    with pytest.raises(dqme.SolverError, match=r"model fails at initial\. .* not unique"):
        dqme.fit(lambda p, x: excited(p["rate"]) * x, {"rate": 0.0}, T, T / 3)
    with pytest.raises(dqme.SolverError, match=r"loss fails at initial\. .* not unique"):
        dqme.optimize_pulse(excited, 0.0)
    with pytest.raises(ValueError, match=r"model fails at initial\. temperature is -1"):
        dqme.fit(lambda p, x: dqme.baths.Ohmic(1, 1, p["T"])(x), {"T": -1.0}, T, T)


def line(p, x):
    return p["height"] * (
        p["width"] ** 2 / ((x - p["center"] - 2 * p["width"]) ** 2 + p["width"] ** 2)
    )


@pytest.mark.parametrize("y_unit", [1e-18, 1, 1e15])
@pytest.mark.parametrize("x_unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize("weighted", [False, True])
def test_single_precision_fits_in_any_units(x_unit, y_unit, weighted):
    start = {"height": 0.8, "center": 0.0, "width": 1.3}
    y = line({"height": 1, "center": 1, "width": 1}, T) + 0.01 * NOISE
    values, errors = by_scipy(line, start, T, y, np.full(T.shape, 0.01) if weighted else None)
    units = np.array([y_unit, x_unit, x_unit])
    with jax.enable_x64(False):
        start = dict(zip(start, vector(start) * units, strict=True))
        result = dqme.fit(
            line, start, T * x_unit, y * y_unit, sigma=0.01 * y_unit if weighted else None
        )
        assert result.converged
        np.testing.assert_allclose((vector(result.params) / units - values) / errors, 0, atol=0.02)
        np.testing.assert_allclose(vector(result.errors) / units, errors, rtol=1e-3)
        np.testing.assert_allclose(
            result.derived(lambda p: p["height"])[1], errors[0] * y_unit, rtol=1e-3
        )


@pytest.mark.parametrize("unit", [1e-18, 1e15])
def test_single_precision_robust_fits_in_any_units(unit):
    y = 2 * T + 0.01 * NOISE + 5 * (T == 4)
    with jax.enable_x64(False):
        slopes = [
            dqme.fit(lambda p, x: p["a"] * x, {"a": u}, T, u * y, loss=dqme.losses.Cauchy())
            for u in (1.0, unit)
        ]
        np.testing.assert_allclose(slopes[1].params["a"] / unit, 2, atol=1e-3)
        np.testing.assert_allclose(slopes[1].errors["a"] / unit, slopes[0].errors["a"], rtol=1e-2)


@pytest.mark.parametrize("loss_unit", [1e-18, 1, 1e15])
@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize("start", [0.0, -1.2])
def test_single_precision_searches_in_any_units(unit, loss_unit, start):
    def rosenbrock(p):
        x, y = p["frequency"] / unit, p["time"] * unit
        return loss_unit * ((1 - x) ** 2 + 10 * (y - x**2) ** 2)

    with jax.enable_x64(False):
        result = dqme.optimize_pulse(rosenbrock, {"frequency": start * unit, "time": 0.5 / unit})
    assert result.converged
    np.testing.assert_allclose(vector(result.params) / [unit, 1 / unit], 1, atol=1e-2)
