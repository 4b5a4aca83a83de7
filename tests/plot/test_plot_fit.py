"""The figure of a fit shows the numbers of the fit."""

import io
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

from dqme import plot
from dqme.fitting import fit

X, Y = np.array([3.0, 0.0, 1.0, 2.0]), np.array([9.2, 0.1, 0.9, 3.8])


@pytest.fixture(scope="module")
def result():
    yield fit(lambda p, x: p["a"] * x**2, {"a": 2.0}, X, Y, sigma=0.1)
    plt.close("all")


def test_data_error_bars_model_and_residuals_are_drawn(result):
    top, bottom = plot.fit(result).axes
    a = Y @ X**2 / np.sum(X**4)
    data, _, (bars,) = top.containers[0]
    np.testing.assert_array_equal(data.get_data(), [X, Y])
    np.testing.assert_allclose(np.ptp(bars.get_segments(), axis=1), [[0, 0.2]] * 4)
    grid, curve = top.lines[-1].get_data()
    assert len(grid) >= 500
    np.testing.assert_allclose(curve, a * grid**2)
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), (Y - a * X**2) / 0.1)


def test_the_model_can_be_drawn_at_the_data_alone(result):
    grid, curve = plot.fit(result, points=None).axes[0].lines[-1].get_data()
    np.testing.assert_allclose(curve, result.params["a"] * np.sort(X) ** 2)
    np.testing.assert_array_equal(grid, np.sort(X))


def test_the_points_lie_over_the_curve(result):
    top = plot.fit(result).axes[0]
    assert top.containers[0][0].get_zorder() > top.lines[-1].get_zorder()


def test_a_guess_is_drawn_over_the_data_by_the_program_of_the_fit(result, compilations):
    y = np.where(X == 1, np.nan, Y)
    top, bottom = plot.model(lambda p, x: p["a"] * x**2, {"a": 2.0}, X, y, points=50).axes
    assert compilations == []
    grid, curve = top.lines[-1].get_data()
    np.testing.assert_allclose(curve, 2 * grid**2)
    np.testing.assert_array_equal(top.containers[0][0].get_data(), [X, y])
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), y - 2 * X**2)
    with pytest.raises(ValueError, match=r"model returned shape \(\)"):
        plot.model(lambda p, x: p["a"], {"a": 2.0}, X, Y)


def test_labels_are_not_formulas(result):
    label = r"$\nonsense{$"
    plot.fit(result, xlabel=label, ylabel=label, title=label).savefig(io.BytesIO())


def test_a_batch_is_refused(result):
    with pytest.raises(ValueError, match="batch"):
        plot.fit(jax.tree.map(lambda leaf: leaf[None], result))


def test_a_missing_matplotlib_names_the_extra(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"dqme\[plot\]"):
        plot.fit(result)
