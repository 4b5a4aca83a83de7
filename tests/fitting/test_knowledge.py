"""Held entries, priors, correlations and information criteria, against closed forms."""

import jax
import numpy as np
import pytest
import scipy.stats

import dqme
from dqme import fit, losses
from tests.models import close

X = np.linspace(4, 6, 12)
Y = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.3, X.shape)
START, PRIOR = {"offset": 0.0, "slope": 1.0}, {"slope": (1.7, 0.1)}


def line(p, x):
    return p["offset"] + p["slope"] * x


def with_one_more_row(sigma, mean=1.7, deviation=0.1):
    design = np.vstack([np.c_[X**0, X] / sigma, [0, 1 / deviation]])
    values, (chi2,), *_ = np.linalg.lstsq(design, np.r_[Y / sigma, mean / deviation])
    return values, np.linalg.inv(design.T @ design), chi2


def test_a_prior_is_one_more_row_also_in_bands_and_profiles():
    result = fit(line, START, X, Y, sigma=0.3, priors=PRIOR)
    values, covariance, chi2 = with_one_more_row(0.3)
    errors = np.sqrt(covariance.diagonal())
    close(list(result.params.values()), values, 1e-7)
    close(result.covariance, covariance)
    close(result.correlation, covariance / np.outer(errors, errors))
    close(
        [result.reduced_chi2, result.aic, result.bic], [chi2 / 11, chi2 + 4, chi2 + 2 * np.log(12)]
    )
    close(result.band(X)[1][0], np.sqrt([1, 4] @ covariance @ [1, 4]))
    close(result.interval("slope"), values[1] + np.array([-1, 1]) * errors[1], 1e-4)
    assert result.residuals.shape == X.shape
    assert "prior" in str(result).splitlines()[2]
    assert f"offset and slope ({result.correlation[0, 1]:+.3f})" in str(result)


def test_derivatives_in_a_prior():
    def slope(prior):
        result = fit(line, START, X, Y, sigma=0.3, priors={"slope": tuple(prior)})
        return result.params["slope"], result.aic

    def exact(prior):
        values, _, chi2 = with_one_more_row(0.3, *prior)
        return np.array([values[1], chi2])

    prior = np.array([1.7, 0.1])
    wanted = [(exact(prior + h) - exact(prior - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    close(np.transpose(jax.jit(jax.jacrev(slope))(prior)), wanted, 1e-6)


def test_without_sigma_a_prior_is_weighed_against_the_scatter():
    result = fit(line, START, X, Y, priors=PRIOR)
    sigma = float(result.reduced_chi2) ** 0.5
    values, covariance, _ = with_one_more_row(sigma)
    close(list(result.params.values()), values, 1e-3)
    close(result.covariance, covariance, 0, 1e-3)
    close(result.residuals, Y - line(result.params, X))
    determined = 2 - covariance[1, 1] / 0.1**2
    close(sigma**2, np.sum(result.residuals**2) / (12 - determined), 0, 1e-3)
    scaled = fit(line, START, X, 1e6 * Y, priors={"slope": (1.7e6, 1e5)})
    close(scaled.params["slope"] / 1e6, result.params["slope"], 1e-4)


@pytest.mark.parametrize(
    "options", [{"loss": losses.Poisson()}, {"loss": losses.Huber(), "sigma": 1}]
)
def test_a_prior_adds_its_information_to_any_loss(options):
    y, prior = np.round(Y), {"slope": (2.0, 0.01)}
    result = fit(line, START, X, y, priors=prior, **options)
    close(result.errors["slope"], 0.01, 1e-5)
    close(result.profile("slope", [result.params["slope"] + 0.01]), [1], 2e-3)


def test_criteria_without_sigma_and_for_counts():
    result, (squares,) = fit(line, START, X, Y), np.polyfit(X, Y, 1, full=True)[1]
    close([result.aic - 4, result.bic - 2 * np.log(12)], 12 * np.log(squares / 12), 1e-7)
    assert f"scatter = {np.sqrt(squares / 10):.4g}" in str(result)
    assert "chi2" not in str(result)
    counts = np.round(Y)
    result = fit(line, START, X, counts, loss=losses.Poisson())
    peak, found = (scipy.stats.poisson.logpmf(counts, m).sum() for m in (counts, result.predict(X)))
    close(result.aic, 2 * (peak - found) + 4, 1e-8)


def polynomial(p, x):
    return p["c"][0] + p["c"][1] * x + p["c"][2] * x**2


def test_one_entry_is_held_and_another_has_a_prior():
    options = {"sigma": 0.3, "fixed": "c[2]", "priors": {"c[1]": (1.7, 0.1), "c[2]": (9, 1)}}
    result = fit(polynomial, {"c": [0, 0, 0.5]}, X, Y + 0.5 * X**2, **options)
    values, covariance, _ = with_one_more_row(0.3)
    close(result.params["c"], [*values, 0.5], 1e-7)
    close(result.covariance, np.pad(covariance, (0, 1)))
    close(result.errors["c"], [*np.sqrt(covariance.diagonal()), 0])
    close(result.correlation[2], [0, 0, 1])
    assert result.fixed == ("c[2]",)
    assert "fixed" in str(result).splitlines()[3]

    def slope(held):
        return fit(polynomial, {"c": [0, 0, held]}, X, Y, fixed=["c[2]"]).params["c"]

    close(jax.jit(jax.jacfwd(slope))(0.5), [*-np.polyfit(X, X**2, 1)[::-1], 1], 1e-7)


def test_a_chi2_that_is_far_too_large_names_starts():
    assert "starts=" in str(fit(line, START, X, Y, sigma=0.03))
    assert "starts=" not in str(fit(line, START, X, Y, sigma=0.3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"d": (0, 1)}}, r"priors names 'd', but initial has only \['c'\]"),
        ({"priors": {"c": (0, [1, 0, 1])}}, "deviation .* must be positive"),
        ({"priors": {"c[0]": (0, -1)}}, "deviation -1.0, but that must be positive"),
        ({"priors": {"c": (np.nan, 1)}}, r"priors\['c'\]\[0\] is NaN"),
        ({"priors": {"c": ([0, 0], 1)}}, r"has shape \(2,\), but the parameter"),
        ({"priors": {"c": 1.0}}, r"must be a pair \(mean, deviation\)"),
        ({"priors": {"c": (0, 1), "c[1]": (0, 1)}}, "a number twice"),
        ({"priors": [("c", 0, 1)]}, "priors must be a dict"),
        ({"fixed": "c[3]"}, r"no entry of the shape \(3,\)"),
        ({"starts": 8, "bounds": {"c": (0, None)}}, "no free parameter has two finite bounds"),
        ({"starts": -1}, "starts is -1"),
        ({"starts": 2.5}, "starts must be a concrete integer"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dqme.fit(polynomial, {"c": [0, 0, 0]}, X, Y, **options)
