"""Values and errors of fits, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit, lsq_linear

from dqme.fitting import fit

X = np.linspace(-5, 5, 41)
NOISE = np.random.default_rng(0).normal(0, 0.02, X.shape)
TRUE = {"height": 1.0, "center": 0.3, "width": 0.8, "base": 0.1}
START = {"height": 0.5, "center": 0.0, "width": 1.5, "base": 0.0}


def peak(p, x):
    return p["base"] + p["height"] / (1 + ((x - p["center"]) / p["width"]) ** 2)


def parabola(p, x):
    return p["c0"] + p["c1"] * x + p["c2"] * x**2


def root(p, x):
    return jnp.sqrt(p["a"]) * x + p["c"]


Y = peak(TRUE, X) + NOISE
FLAT = {"c0": 0.0, "c1": 0.0, "c2": 0.0}


def vector(by_name):
    return np.array(list(by_name.values()))


def scipy_peak(sigma=None):
    def function(x, *values):
        return peak(dict(zip(TRUE, values, strict=True)), x)

    options = {"absolute_sigma": sigma is not None, "ftol": 1e-14, "xtol": 1e-14}
    return curve_fit(function, X, Y, vector(TRUE), sigma, **options)


def assert_agrees(result, values, errors):
    assert result.converged
    assert result.undetermined == ()
    np.testing.assert_allclose((vector(result.params) - values) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(vector(result.errors), errors, rtol=1e-3)


@pytest.mark.parametrize("sigma", [None, np.linspace(0.05, 0.2, X.size)])
def test_values_and_covariance_are_scipys(sigma):
    values, covariance = scipy_peak(sigma)
    result = fit(peak, START, X, Y, sigma=sigma)
    assert_agrees(result, values, np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-2, atol=1e-9)
    residuals = (Y - result.predict(X)) / (1 if sigma is None else sigma)
    np.testing.assert_allclose(result.residuals, residuals, atol=1e-12)
    np.testing.assert_allclose(result.reduced_chi2, np.sum(residuals**2) / (X.size - 4))


@pytest.mark.parametrize(
    ("x_unit", "offset", "y_unit"), [(1e6, 2.87e9, 0.1), (1e-9, 0, 1e-12), (1, 0, 1e12)]
)
def test_units_do_not_matter(x_unit, offset, y_unit):
    units, shift = np.array([y_unit, x_unit, x_unit, y_unit]), np.array([0, offset, 0, 0])
    start = dict(zip(START, vector(START) * units + shift, strict=True))
    values, covariance = scipy_peak()
    result = fit(peak, start, X * x_unit + offset, Y * y_unit)
    assert_agrees(result, values * units + shift, np.sqrt(np.diag(covariance)) * units)


@pytest.mark.parametrize("height", [0, 1e-6, 1e12])
def test_an_amplitude_may_start_at_zero_or_at_the_wrong_size(height):
    values, _ = scipy_peak()
    result = fit(peak, START | {"height": height}, X, Y)
    assert result.converged
    np.testing.assert_allclose(np.abs(vector(result.params)), values, atol=1e-5)


def test_noise_free_data_are_met_to_rounding():
    result = fit(peak, START, X, peak(TRUE, X))
    assert result.converged
    assert result.undetermined == ()
    np.testing.assert_allclose(vector(result.params), vector(TRUE), rtol=1e-12)


def test_data_that_are_all_zero_converge():
    result = fit(parabola, FLAT | {"c1": 1.0}, X, 0 * X)
    assert result.converged
    np.testing.assert_allclose(vector(result.params), 0, atol=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_bounded_fits_from_a_bound_are_scipys(seed):
    rng = np.random.default_rng(seed)
    x = X + 8  # off centre, so that the parameters are strongly correlated
    design = np.vander(x, 3, increasing=True)
    y = design @ rng.normal(size=3) + NOISE
    lower, upper = rng.uniform(-1.5, 0, 3), rng.uniform(0, 1.5, 3)
    wanted = lsq_linear(design, y, (lower, upper), method="bvls", tol=1e-14)
    bounds = dict(zip(FLAT, zip(lower, upper, strict=True), strict=True))
    result = fit(parabola, dict(zip(FLAT, lower, strict=True)), x, y, bounds=bounds)
    found = vector(result.params)
    assert result.converged
    np.testing.assert_allclose((found - wanted.x) / vector(result.errors), 0, atol=1e-3)
    np.testing.assert_array_equal(found == lower, wanted.active_mask == -1)
    np.testing.assert_array_equal(found == upper, wanted.active_mask == 1)


def test_a_fixed_parameter_keeps_its_value_and_has_no_error():
    result = fit(parabola, FLAT | {"c1": 2.0}, X, Y, fixed="c1")
    (c2, c0), covariance = np.polyfit(X**2, Y - 2 * X, 1, cov=True)
    np.testing.assert_allclose(vector(result.params), [c0, 2, c2], rtol=1e-9)
    np.testing.assert_allclose(result.covariance[::-2, ::-2], covariance, rtol=1e-9)
    assert result.errors["c1"] == 0
    assert not result.covariance[1].any()
    assert "fixed" in str(result)


def test_a_step_into_nan_is_taken_back():
    y = 0.01 * X + NOISE / 100
    result = fit(root, {"a": 4.0, "c": 0.0}, X, y)
    assert result.converged
    np.testing.assert_allclose(result.params["a"], np.polyfit(X, y, 1)[0] ** 2, rtol=1e-5)


def test_a_wall_of_nan_is_not_mistaken_for_a_minimum():
    result = fit(root, {"a": 4.0, "c": 0.0}, X, -X + NOISE)
    assert not result.converged
    assert np.isfinite(vector(result.params)).all()


def test_a_minimum_where_the_model_is_flat_converges():
    result = fit(
        lambda p, x: p["b"] ** 2 * x + p["c"], {"b": 1.0, "c": 0.0}, X, 1 - X / 100 + NOISE
    )
    assert result.converged
    np.testing.assert_allclose(vector(result.params), [0, 1 + NOISE.mean()], atol=1e-4)


def test_an_unfinished_fit_gives_its_best_point_and_says_so():
    result = fit(peak, START, X, Y, max_steps=2)
    assert not result.converged
    assert np.sum(result.residuals**2) < np.sum((Y - peak(START, X)) ** 2)
    assert "did not converge in 2 steps" in repr(result)


def test_factors_of_a_product_are_undetermined_and_the_rest_is_not():
    start = {"a": 1.0, "c": 0.0, "b": 3.0, "unused": 1.0}
    result = fit(lambda p, x: p["a"] * p["b"] * x + p["c"], start, X + 2, Y)
    (_, intercept), covariance = np.polyfit(X + 2, Y, 1, cov=True)
    assert result.converged
    assert result.undetermined == ("a", "b", "unused")
    np.testing.assert_allclose(result.params["c"], intercept, rtol=1e-5)
    errors = [np.inf, covariance[1, 1] ** 0.5, np.inf, np.inf]
    np.testing.assert_allclose(vector(result.errors), errors, rtol=1e-6)
    assert "do not determine a, b, unused" in str(result)


@pytest.mark.parametrize("bounds", [None, {"gain": (0, 30)}, {"rate": (0.03, None)}])
def test_a_curved_valley_is_undetermined(bounds):
    """Data that never saturate fix only the product of gain and rate."""
    x = np.linspace(0, 1, X.size)
    start = {"gain": 2.0, "rate": 0.5, "base": 0.0}
    result = fit(saturation, start, x, x + 0.01 * x**2 + NOISE - trend(x), bounds=bounds)
    assert result.undetermined == ("gain", "rate")
    assert 0 < result.errors["base"] < 0.02


def saturation(p, x):
    return p["base"] - p["gain"] * jnp.expm1(-p["rate"] * x)


def trend(x):
    return np.polyval(np.polyfit(x, NOISE, 2), x)


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_parameter_near_zero_keeps_its_error_however_correlated(offset):
    x = X + offset
    values, covariance = np.polyfit(x, 2 * x + NOISE, 2, cov=True)
    result = fit(parabola, FLAT, x, 2 * x + NOISE)
    assert_agrees(result, values[::-1], np.sqrt(np.diag(covariance))[::-1])


def test_x_may_be_a_pytree_and_y_a_matrix():
    x = {"row": [1, 2, 3], "column": np.arange(4.0)}
    y = 2.5 * np.outer(x["row"], x["column"])
    result = fit(lambda p, x: p["a"] * jnp.outer(x["row"], x["column"]), {"a": 1}, x, y)
    assert result.residuals.shape == (3, 4)
    np.testing.assert_allclose(result.params["a"], 2.5, rtol=1e-12)


def test_the_table_shows_enough_digits_for_the_error():
    result = fit(peak, START | {"center": 2.87e9}, X + 2.87e9, Y)
    _, value, error = str(result).splitlines()[2].split()
    np.testing.assert_allclose(float(error), result.errors["center"], rtol=5e-3)
    assert abs(float(value) - result.params["center"]) < float(error) / 100


def test_single_precision_agrees_with_double():
    values, covariance = scipy_peak()
    with jax.enable_x64(False):
        result = fit(peak, START, X, Y)
        assert result.converged
        assert result.covariance.dtype == np.float32
        found, errors = vector(result.params), vector(result.errors)
    np.testing.assert_allclose((found - values) / errors, 0, atol=0.02)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[1:]}, r"x has shape \(40,\), but y has shape \(41,\)"),
        ({"y": np.where(X == 0, np.nan, Y)}, r"y\[20\] is NaN"),
        ({"x": np.where(X == 0, np.nan, X)}, r"x\[20\] is NaN"),
        ({"x": X[:4], "y": Y[:4]}, "y has 4 points"),
        ({"sigma": 0}, "sigma is 0.0, but must be positive"),
        ({"sigma": np.abs(X)}, r"sigma\[20\] is 0.0"),
        ({"sigma": [1, 2]}, r"sigma has shape \(2,\), but y has shape \(41,\)"),
        ({"bounds": {"width": (2, None)}}, r"initial\['width'\] is 1.5, outside bounds"),
        ({"bounds": {"width": (2, 1)}}, "lower must be less than upper"),
        ({"bounds": {"width": (np.nan, 2)}}, r"bounds\['width'\]\[0\] is NaN"),
        ({"bounds": {"width": 0}}, "must be a pair"),
        ({"bounds": {"wdth": (0, 1)}}, "bounds names 'wdth', but initial has only .*'width'"),
        ({"fixed": ["wdth"]}, "fixed names 'wdth'"),
        ({"fixed": {"width": 1.0}}, "Put the values in initial"),
        ({"fixed": list(START)}, "Nothing is left to fit"),
        ({"initial": [1.0, 2.0]}, "initial must be a dict"),
        ({"initial": START | {"base": np.nan}}, r"initial\['base'\] is NaN"),
        ({"model": lambda p, x: peak(p, x)[:, None]}, r"model returned shape \(41, 1\)"),
        ({"model": lambda p, x: peak(p, x) + 0j}, "return their real part"),
        ({"model": root, "initial": {"a": -1, "c": 0}}, "model is NaN or infinite at initial"),
        ({"model": root, "initial": {"a": 0, "c": 0}}, "derivative of model .*'a'"),
        ({"max_steps": 0}, "max_steps is 0"),
        ({"tolerance": -1}, "tolerance is -1"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"model": peak, "initial": START, "x": X, "y": Y} | change)
