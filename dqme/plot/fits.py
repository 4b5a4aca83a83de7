"""Data, the fitted model and the residuals."""

from typing import TYPE_CHECKING

import numpy as np

from dqme._checks import as_count
from dqme.fitting import FitResult
from dqme.plot.canvas import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit(
    result: FitResult,
    *,
    xlabel: str = "x",
    ylabel: str = "y",
    title: str = "",
    points: int | None = 500,
) -> "Figure":
    """Draw the data with their error bars and the fitted model, above the residuals.

    Args:
        result: A single fit, with one-dimensional `x` and `y`.
        xlabel, ylabel, title: Shown as they are written: `$` does not start a formula.
        points: How many points are added between the data to draw the model. `None` adds none,
            for a model that can be evaluated only at the measured `x`.

    Returns:
        The figure, whose `axes` are the panel of the data and that of the residuals.

    >>> result = dqme.fit(lambda p, x: p["slope"] * x, {"slope": 1}, [1, 2, 3], [2.1, 3.9, 6.0])
    >>> figure = dqme.plot.fit(result, xlabel="Power (mW)", ylabel="Counts")
    >>> len(figure.axes)
    2
    """
    x, y = _one_curve(result)
    grid, curve = _model_curve(result, x, points)
    sigma = None if result.sigma is None else np.broadcast_to(result.sigma, y.shape)
    figure, (top, bottom) = pyplot().subplots(
        2, sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    markers = {"marker": "o", "markersize": 3.5 if len(x) < 300 else 1.5, "linestyle": "none"}
    top.errorbar(x, y, yerr=sigma, elinewidth=0.8, label="data", **markers)
    top.plot(grid, curve, zorder=3, label="fit" if result.converged else "fit (did not converge)")
    top.legend()
    bottom.axhline(0, color="0.6", linewidth=0.8)
    bottom.plot(x, np.asarray(result.residuals), **markers)

    # Labels often come from a file's header, where "$" or "\" would break the formula parser.
    top.set_title(title, parse_math=False)
    top.set_ylabel(ylabel, parse_math=False)
    bottom.set_xlabel(xlabel, parse_math=False)
    bottom.set_ylabel("Residual" if sigma is None else "Residual / σ")
    figure.align_ylabels()
    return figure


def _one_curve(result: FitResult) -> tuple[np.ndarray, np.ndarray]:
    if np.ndim(result.converged):
        raise ValueError(
            "result is a batch of fits. Pick one with jax.tree.map(lambda a: a[i], result)."
        )
    x_shape = getattr(result.x, "shape", None)
    if result.y.ndim != 1 or x_shape != result.y.shape:
        found = f"is a {type(result.x).__name__}" if x_shape is None else f"has shape {x_shape}"
        raise ValueError(
            f"result must have one-dimensional x and y, but x {found} and y has shape "
            f"{result.y.shape}. Draw result.predict(x) yourself."
        )
    return np.asarray(result.x), np.asarray(result.y)


def _model_curve(
    result: FitResult, x: np.ndarray, points: int | None
) -> tuple[np.ndarray, np.ndarray]:
    if points is None:
        order = np.argsort(x)
        return x[order], np.asarray(result.predict(x))[order]
    # Spaced like the data, so that the curve is finest where the scan was.
    measured = np.unique(x)
    ranks = np.linspace(0, len(measured) - 1, as_count(points, "points", minimum=2))
    grid = np.union1d(measured, np.interp(ranks, np.arange(len(measured)), measured))
    return grid, np.asarray(result.predict(grid))
