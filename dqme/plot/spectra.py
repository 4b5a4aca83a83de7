"""Spectra against frequency."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxtyping import ArrayLike, Float, Inexact

from dqme._checks import as_array, as_grid, check_same_shape
from dqme.plot.canvas import figure_of, label, panel
from dqme.plot.curves import draw_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def spectrum(
    frequencies: Float[ArrayLike, " frequencies"],
    values: Inexact[ArrayLike, " frequencies"] | Mapping[str, Inexact[ArrayLike, " frequencies"]],
    *,
    xlabel: str = "Frequency",
    ylabel: str = "Spectrum",
    title: str = "",
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw spectra, with a dashed imaginary part where one has it, and zero marked under gain.

    Args:
        frequencies: The grid, in any order.
        values: A spectrum on that grid, or a dict of named spectra.
        xlabel, ylabel, title: Shown as they are written: `$` does not start a formula.
        ax: Where to draw. The default is a new figure.

    >>> dqme.plot.spectrum([-1, 0, 1], {"emission": [1, 3, 1]}).axes[0].lines[0].get_label()
    'emission'
    """
    grid = as_grid(frequencies, "frequencies")
    order = grid.argsort()
    curves = {}
    for name, curve in (values if isinstance(values, Mapping) else {"spectrum": values}).items():
        argument = f"values[{name!r}]" if isinstance(values, Mapping) else "values"
        array = as_array(curve, argument, finite=False)
        check_same_shape(array, argument, grid, "frequencies")
        curves[name] = array[order]
    ax = panel(ax)
    draw_curves(ax, grid[order], curves)
    if any(curve.real.min() < -1e-4 * abs(curve).max() for curve in curves.values()):
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=1)
    label(ax, xlabel, ylabel, title)
    return figure_of(ax)
