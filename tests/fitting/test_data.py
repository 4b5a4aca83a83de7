"""Several data sets, arrays of parameters, complex data, gaps, several starts, and export."""

import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme
from dqme import fit
from tests.models import close

RNG = np.random.default_rng(0)
X = {"long": np.linspace(0, 2, 9), "short": np.array([0.5, 1, 3])}
Y = {name: 1 + 2 * x + RNG.normal(0, 0.1, x.shape) for name, x in X.items()}


def lines(p, x):
    return {name: p["offset"][i] + p["slope"] * x[name] for i, name in enumerate(X)}


def line(p, x):
    return p["offset"] + p["slope"] * x


def linear_solution(design, y, sigma):
    covariance = np.linalg.inv((design.T / sigma**2) @ design)
    return covariance @ (design.T / sigma**2) @ y, covariance


@pytest.fixture(scope="module")
def shared():
    return fit(lines, {"offset": [0, 0], "slope": 1}, X, Y, sigma={"long": 0.1, "short": [1, 2, 3]})


def test_data_sets_share_a_slope_and_have_an_array_of_offsets(shared):
    design = np.c_[np.repeat(np.eye(2), [9, 3], axis=0), np.r_[X["long"], X["short"]]]
    values, covariance = linear_solution(
        design, np.r_[Y["long"], Y["short"]], np.r_[[0.1] * 9, 1, 2, 3]
    )
    close(np.r_[shared.params["offset"], shared.params["slope"]], values, 1e-6)
    close(shared.covariance, covariance)
    close(shared.errors["offset"], np.sqrt(covariance.diagonal()[:2]))
    close(
        shared.residuals["short"], (Y["short"] - shared.predict(X)["short"]) / np.array([1, 2, 3])
    )
    assert shared.labels == ("offset[0]", "offset[1]", "slope")
    assert "offset[1]" in str(shared)


def test_export_is_plain_and_strict(shared):
    plain = shared.to_dict()
    assert plain == json.loads(shared.to_json())
    assert plain["params"]["offset"] == shared.params["offset"].tolist()
    assert plain["converged"] is True
    unused = fit(line, {"offset": 0, "slope": 1, "µ$": 1}, X["long"], Y["long"] * (1 + 1j))
    exported = json.loads(unused.to_json(), parse_constant=pytest.fail)
    assert (exported["errors"]["µ$"], exported["undetermined"]) == (None, ["µ$"])
    close(exported["residuals"]["imag"], Y["long"])


def test_plot_has_a_curve_and_a_band_for_each_set(shared):
    top = dqme.plot.fit(shared, points=None).axes[0]
    assert {"long", "short", "95% band"} <= {text.get_text() for text in top.get_legend().texts}
    model, error = shared.band(X)
    edge = next(c for c in top.collections if c.get_label() == "95% band").get_paths()[0].vertices
    close(edge[:, 1].max(), (model["long"] + 1.959964 * error["long"]).max(), 1e-6)


def test_lists_of_sets_and_bounds_on_single_entries():
    def model(p, x):
        return p["offset"][:, None] + x

    y, upper = [X["long"] + 1, X["long"] + 2], [np.inf, 1.5]
    result = fit(
        model, {"offset": [0, 0]}, X["long"], y, sigma=[1, 2], bounds={"offset": (0, upper)}
    )
    close(result.params["offset"], [1, 1.5], 1e-6)
    assert result.at_bound == ("offset",)
    assert ["at bound" in row for row in str(result).splitlines()[1:3]] == [False, True]


def test_complex_data_count_both_parts():
    x = X["long"]
    y = (2 + 1j) * np.exp(1j * x) + RNG.normal(0, 0.1, (9, 2)) @ [1, 1j]
    result = fit(lambda p, x: (p["a"] + 1j * p["b"]) * jnp.exp(1j * x), {"a": 1, "b": 0}, x, y)
    mean = np.mean(y * np.exp(-1j * x))
    residuals = y - mean * np.exp(1j * x)
    close([result.params["a"], result.params["b"]], [mean.real, mean.imag], 1e-6)
    close(result.residuals, residuals, 1e-6)
    close(result.errors["a"], np.sqrt(np.sum(np.abs(residuals) ** 2) / 16 / 9))
    assert "imag" in [text.get_text() for text in dqme.plot.fit(result).axes[0].get_legend().texts]


def test_gaps_are_refused_by_position_or_left_out():
    x, y, start = X["long"].copy(), np.ma.array(Y["long"], copy=True), {"offset": 0, "slope": 1}
    x[0], y[2], y[5] = np.nan, np.nan, np.ma.masked
    with pytest.raises(ValueError, match=r"y\[2\] is NaN.*skip_nan=True"):
        fit(line, start, x, y)
    result, kept = fit(line, start, x, y, skip_nan=True), [1, 3, 4, 6, 7, 8]
    values, covariance = np.polyfit(x[kept], Y["long"][kept], 1, cov=True)
    close(result.params["slope"], values[0], 1e-6)
    close(result.covariance, covariance[::-1, ::-1])
    assert np.flatnonzero(np.isnan(result.residuals)).tolist() == [0, 2, 5]
    assert "left out 3 of 9" in str(result)
    with pytest.raises(ValueError, match="y has 0 points"):
        fit(line, start, x, y * np.nan, skip_nan=True)


def wave(p, x):
    return jnp.cos(p["frequency"] * x) * jnp.sqrt(p["power"])


TIMES = np.linspace(0, 10, 60)
FRINGES = np.cos(3 * TIMES) + RNG.normal(0, 0.1, 60)


def test_several_starts_keep_the_best_and_survive_a_bad_one():
    starts = [{"frequency": f, "power": p} for f, p in [(1, 1), (3, -1), (2.9, 1), (3.1, 2)]]
    result = fit(wave, starts, TIMES, FRINGES)
    close(result.params["frequency"], 3, 0.02)
    assert result.minima[0] > 10 * result.minima[2]
    assert "2 of 4 starts" in str(result)


def test_progress_shows_and_changes_nothing(capsys):
    def slow(p, x):
        jax.debug.callback(lambda: time.sleep(0.15))
        return wave(p, x)

    start = {"frequency": 2.8, "power": 3}
    shown = fit(slow, start, TIMES, FRINGES, progress=True)
    assert "reduced chi2" in capsys.readouterr().err
    assert shown.to_dict()["steps"] == fit(wave, start, TIMES, FRINGES).steps
    close(shown.params["frequency"], fit(wave, start, TIMES, FRINGES).params["frequency"], 1e-13)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": {"long": 1}}, "sigma has .* but y has"),
        ({"y": Y | {"short": [1, np.inf, 2]}, "skip_nan": True}, r"y\['short'\]\[1\] is infinite"),
        ({"y": {"long": Y["long"]}}, "model returned .* but y has"),
        ({"y": Y | {"short": [1, 2]}}, r"shape \(3,\), but y\['short'\] has \(2,\)"),
        ({"bounds": {"offset": ([0, 0, 0], 1)}}, r"has shape \(3,\), but the parameter"),
        ({"initial": [{"slope": 1}, {"slop": 1}]}, r"initial\[1\] has the names"),
        ({"loss": "poisson"}, r"dqme.losses.Poisson\(\)"),
        ({"loss": dqme.losses.Poisson()}, r"y\['long'\]\[0\] is .* raw counts"),
        ({"loss": dqme.losses.Poisson(), "sigma": 1}, "sigma must be None"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"model": lines, "initial": {"offset": [0, 0], "slope": 1}, "x": X, "y": Y} | change)
