"""Pictures of baths and rate matrices show the numbers that they were given."""

import io

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dqme
from dqme import baths, plot

GRID = np.array([1.0, -2.0, 0.0, 3.0])
RATES = np.array([[7.0, 1.0, 0.0], [3.0, -9.0, 1e-30], [0.5, 2.0, 0.0]])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def image_of(figure):
    figure.savefig(io.BytesIO())
    return figure.axes[0].images[0]


def test_a_cold_bath_is_drawn_at_positive_frequencies_only():
    w, values = plot.bath(GRID, baths.Ohmic(0.1, 2, 0)).axes[0].lines[0].get_data()
    np.testing.assert_array_equal(w, np.sort(GRID))
    np.testing.assert_allclose(values, 0.2 * np.pi * np.maximum(w, 0) * np.exp(-w / 2), 1e-12)


def test_functions_of_one_frequency_are_named_and_drawn_in_the_given_axes():
    figure, ax = plt.subplots()
    spectra = {"flat": lambda w: 2.0, "modes": lambda w: jnp.sum(w * jnp.arange(3))}
    assert plot.bath(GRID, spectra, ax=ax) is figure
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["flat", "modes"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), 2)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), 3 * np.sort(GRID))


def test_a_sub_ohmic_divergence_leaves_a_gap():
    (ax,) = plot.bath(GRID, baths.Ohmic(1, 1, 1, exponent=0.5)).axes
    assert np.isfinite(ax.lines[0].get_ydata()).tolist() == [True, False, True, True]
    assert np.isfinite(ax.get_ylim()).all()


@pytest.mark.parametrize("wrap", [np.asarray, dqme.Pauli])
def test_rates_lead_from_columns_to_rows_and_the_diagonal_is_blank(wrap):
    image = image_of(plot.rates(wrap(RATES), labels=["a", "b", "$_$"], colorbar_label="$_$"))
    np.testing.assert_array_equal(image.get_array().filled(0), RATES * (1 - np.eye(3)))
    np.testing.assert_array_equal(image.get_array().mask, np.eye(3))
    assert image.get_clim() == (0, 3)
    assert (image.axes.get_xlabel(), image.axes.get_ylabel()) == ("From", "To")
    assert [text.get_text() for text in image.axes.get_yticklabels()] == ["a", "b", "$_$"]


@pytest.mark.parametrize(
    ("rates", "log", "limits"),
    [
        (RATES, True, (3e-8, 3)),
        (np.ones((2, 2)), True, (0.1, 1)),
        (-RATES, False, (-3, 3)),
        (np.zeros((2, 2)), False, (0, 1)),
    ],
)
def test_the_colour_scale_suits_the_rates(rates, log, limits):
    np.testing.assert_allclose(image_of(plot.rates(rates, log=log)).get_clim(), limits)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.bath(baths.White(1), GRID), r"Call bath\(frequencies, spectrum\)"),
        (lambda: plot.bath(GRID, {"a": GRID}), r"spectrum\['a'\] is of type ndarray"),
        (lambda: plot.bath(GRID, baths.Correlated(baths.White(1), np.eye(2))), "Pick one cross"),
        (lambda: plot.rates(np.ones((2, 3))), "must be a square matrix"),
        (lambda: plot.rates(RATES, labels=["a"]), "labels has length 1"),
        (lambda: plot.rates(-RATES, log=True), "rates holds -3"),
        (lambda: plot.rates(dqme.Pauli(dqme.signals.Gaussian(1, 0, 1) * RATES)), "is driven"),
    ],
)
def test_bad_input_is_refused_before_a_figure_is_made(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not plt.get_fignums()
