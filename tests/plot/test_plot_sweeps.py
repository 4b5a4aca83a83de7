"""The figures of sweeps show the numbers that they were given."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import dqme
from dqme import plot
from tests.models import close

NO_FORMULA = r"$\notacommand$"
LABELS = {"xlabel": NO_FORMULA, "ylabel": NO_FORMULA, "title": NO_FORMULA}
PERIOD = 2 * np.pi


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def fold(energies):
    return (energies + 0.5) % 1 - 0.5


@pytest.mark.parametrize("slope", [1, -1])
def test_each_level_keeps_its_line_and_has_a_gap_at_the_edge_of_the_zone(slope):
    x = np.linspace(0, 2, 51)
    levels = fold(slope * x[:, None] + [-0.31, -0.15, 0.23])
    figure = plot.quasi_energies(x[::-1], np.sort(levels)[::-1], PERIOD)
    for line, level in zip(figure.axes[0].lines[:3], levels.T, strict=True):
        drawn = line.get_ydata()
        assert np.isnan(drawn).sum() == 2
        close(drawn[np.isfinite(drawn)], level)
        close(np.nanmax(np.abs(np.diff(drawn))), 0.04)


def test_an_avoided_crossing_at_the_edge_has_no_gap():
    x = np.linspace(-0.4, 0.4, 21)
    levels = (0.5 - np.hypot(x, 0.01))[:, None] * [-1, 1]
    figure, ax = plt.subplots()
    modes = dqme.FloquetModes(levels, np.zeros((21, 2, 2)))
    assert plot.quasi_energies(x, modes, PERIOD, ax=ax, **LABELS) is figure
    close([line.get_ydata() for line in ax.lines[:2]], levels.T)


def test_the_zone_follows_a_swept_frequency():
    w = np.array([2.4, 1.8, 2.2, 1.9])
    level, lower, upper = plot.quasi_energies(w, np.ones((4, 1)), 2 * np.pi / w).axes[0].lines
    np.testing.assert_allclose(level.get_ydata(), [-0.8, -0.9, np.nan, 1, 1])
    close([-lower.get_ydata(), upper.get_ydata()], [np.sort(w) / 2] * 2)


def test_a_failed_solve_leaves_a_gap():
    levels = np.array([[-0.1, 0.2], [np.nan, np.nan], [-0.1, 0.3]])
    lines = plot.quasi_energies([0, 1, 2], levels, PERIOD).axes[0].lines
    np.testing.assert_allclose([line.get_ydata() for line in lines[:2]], levels.T)


@pytest.mark.parametrize(
    ("energies", "period", "message"),
    [
        (np.zeros(3), 1, r"energies has shape \(3,\), but must have shape \(3, levels\)"),
        (np.zeros((2, 3)), 1, r"energies has shape \(2, 3\)"),
        (np.zeros((3, 2)), [1, 2], r"period has shape \(2,\)"),
        (np.zeros((3, 2)), [1, 0, 1], "must be positive"),
    ],
)
def test_quasi_energies_that_do_not_match_the_sweep_are_refused(energies, period, message):
    with pytest.raises(ValueError, match=message):
        plot.quasi_energies([0, 1, 2], energies, period)


def test_a_map_on_uneven_unordered_grids_has_x_across():
    x, y = np.array([4, 0, 1]), np.array([30, 10])
    figure, ax = plt.subplots()
    assert plot.map2d(x, y, x[:, None] + y, colorbar_label=NO_FORMULA, ax=ax, **LABELS) is figure
    (mesh,) = ax.collections
    close(mesh.get_array().filled(), [[10, 11, 14], [30, 31, 34]])
    close(mesh.get_coordinates()[0, :, 0].data, [-0.5, 0.5, 2.5, 5.5])
    close(mesh.get_coordinates()[:, 0, 1].data, [0, 20, 40])
    assert figure.axes[1].get_ylabel() == NO_FORMULA


def test_missing_values_are_grey_and_leave_the_scale_alone():
    values = np.ma.masked_equal([[1, np.nan, 9], [np.inf, 2, 2]], 9)
    (mesh,) = plot.map2d([0, 1], [0, 1, 2], values).axes[0].collections
    assert mesh.get_array().T.tolist() == [[1, None, None], [None, 2, 2]]
    assert mesh.get_clim() == (1, 2)
    close(mesh.get_cmap().get_bad(), [0.8, 0.8, 0.8, 1])


def test_a_single_failed_point_still_has_a_cell():
    (ax, _) = plot.map2d([0], [2], [[np.nan]]).axes
    assert (ax.get_xlim(), ax.get_ylim()) == ((-0.5, 0.5), (1, 3))


@pytest.mark.parametrize(
    ("x", "values", "message"),
    [
        ([0, 1, 2], np.zeros((2, 3)), r"shape \(2, 3\), but .* \(3, 2\). Pass its transpose"),
        ([0, 1, 2], np.zeros(6), r"values has shape \(6,\)"),
        ([0, 1, 2], np.full((3, 2), 1j), "values is complex"),
        ([0, 1, 1], np.zeros((3, 2)), "x holds 1.0 more than once"),
        (np.zeros((3, 2)), np.zeros((3, 2)), "x has shape .* one-dimensional"),
    ],
)
def test_a_map_that_does_not_match_its_grids_is_refused(x, values, message):
    with pytest.raises(ValueError, match=message):
        plot.map2d(x, [0, 1], values)
