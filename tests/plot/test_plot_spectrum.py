"""The figure of a spectrum shows the numbers that it was given."""

import matplotlib.pyplot as plt
import pytest

from dqme import plot
from tests.models import close


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_an_unordered_complex_spectrum_is_drawn_in_order():
    real, imaginary = plot.spectrum([2, 0, 1], [5 + 1j, 3, 4]).axes[0].lines
    close(real.get_xydata(), [[0, 3], [1, 4], [2, 5]])
    close(imaginary.get_ydata(), [0, 0, 1])


def test_gain_is_drawn_against_a_line_at_zero():
    _, ax = plt.subplots()
    plot.spectrum([0, 1], {"absorption": [-1, 1]}, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["absorption"]
    close(ax.lines[1].get_ydata(), [0, 0])


def test_a_spectrum_on_another_grid_is_refused():
    with pytest.raises(ValueError, match=r"values\['a'\] has shape \(3,\), but frequencies"):
        plot.spectrum([0, 1], {"a": [1, 2, 3]})
