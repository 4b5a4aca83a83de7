"""Data, the fitted model with its confidence band, and the residuals."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from dqme._checks import as_count
from dqme.fitting import FitResult
from dqme.fitting.data import abscissae, in_structure, structure_of
from dqme.plot.canvas import label, legend, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    residuals: np.ndarray
    grid: np.ndarray
    model: np.ndarray
    error: np.ndarray


def fit(
    result: FitResult,
    *,
    xlabel: str = "x",
    ylabel: str = "y",
    title: str = "",
    points: int | None = 500,
    confidence: float | None = 0.95,
) -> "Figure":
    """Draw the data with their error bars and the fitted model, above the residuals.

    Each data set, each row of a matrix and each part of complex data is a curve.

    Args:
        result: A single fit, whose `x` is one vector or one for each data set.
        xlabel, ylabel, title: Shown as they are written: `$` does not start a formula.
        points: How many points are added between the data to draw the model. `None` adds none,
            for a model that can be evaluated only at the measured `x`.
        confidence: The level of the band around the model, at each x. `None` draws no band.

    Returns:
        The figure, whose `axes` are the panel of the data and that of the residuals.

    >>> result = dqme.fit(lambda p, x: p["slope"] * x, {"slope": 1}, [1, 2, 3], [2.1, 3.9, 6.0])
    >>> figure = dqme.plot.fit(result, xlabel="Power (mW)", ylabel="Counts")
    >>> len(figure.axes)
    2
    """
    if confidence is not None and not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence}, but must lie between 0 and 1, as 0.95 does.")
    curves = list(_curves(result, points, confidence is not None))
    figure, (top, bottom) = pyplot().subplots(
        2, sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    bottom.axhline(0, color="0.6", linewidth=0.8)
    for i, (name, c) in enumerate(curves):
        size, line = 3.5 if len(c.x) < 300 else 1.5, f"C{i + (len(curves) == 1)}"
        markers = {"marker": "o", "markersize": size, "linestyle": "none", "color": f"C{i}"}
        bars = None if result.sigma is None else c.sigma
        top.errorbar(c.x, c.y, yerr=bars, elinewidth=0.8, label=name or "data", **markers)
        bottom.plot(c.x, c.residuals, **markers)
        caption = "fit" if result.converged else "fit (did not converge)"
        top.plot(c.grid, c.model, zorder=3, color=line, label=None if i else caption)
        if confidence is not None:
            half, caption = (
                NormalDist().inv_cdf((1 + confidence) / 2) * c.error,
                f"{100 * confidence:.4g}% band",
            )
            style = {"color": line, "alpha": 0.25, "linewidth": 0, "label": None if i else caption}
            top.fill_between(c.grid, c.model - half, c.model + half, **style)
    legend(top)
    label(top, ylabel=ylabel, title=title)
    label(bottom, xlabel, "Residual / σ" if result.knows_noise else "Residual")
    bottom.locator_params(axis="x", nbins=6)  # a narrow line at gigahertz has long labels
    figure.align_ylabels()
    return figure


def _curves(result: FitResult, points: int | None, band: bool) -> Iterator[tuple[str, _Curve]]:
    if np.ndim(result.converged):
        raise ValueError(
            "result is a batch of fits. Pick one with jax.tree.map(lambda a: a[i], result)."
        )
    y, along = result.y, abscissae(result.x, result.y)
    if along is None:
        shapes = jax.tree.map(np.shape, (result.x, y))
        raise ValueError(
            f"result must have a one-dimensional x along the last axis of each y, but their shapes "
            f"are {shapes[0]} and {shapes[1]}. Draw result.band(x) yourself."
        )
    grid = jax.tree.map(lambda x: _grid(np.asarray(x), points), result.x)
    found = result.band(grid) if band else (result.predict(grid),) * 2
    model, error = (in_structure(tree, y, "model returned") for tree in found)
    grids = grid if structure_of(grid) == structure_of(y) else jax.tree.map(lambda _: grid, y)
    sigma = y if result.sigma is None else result.sigma

    def split(path: tuple, *parts: Any) -> Iterator[tuple[str, _Curve]]:
        x, y, sigma, residuals, grid, model, error = map(np.asarray, parts)
        order, sigma = np.argsort(grid), np.broadcast_to(sigma.real, y.shape)
        for row in np.ndindex(y.shape[:-1]):
            for part in (np.real, np.imag) if np.iscomplexobj(y) else (np.real,):
                words = [jax.tree_util.keystr(path, simple=True, separator=" "), *map(str, row)]
                name = " ".join(words + [part.__name__] * np.iscomplexobj(y)).strip()
                drawn = (part(array[row])[order] for array in (model, error))
                yield (
                    name,
                    _Curve(x, part(y[row]), sigma[row], part(residuals[row]), grid[order], *drawn),
                )

    others: list[PyTree] = [sigma, result.residuals, grids, model, error]
    columns = map(structure_of(y).flatten_up_to, others)
    for (path, data), x, *rest in zip(
        jax.tree.leaves_with_path(y), jax.tree.leaves(along), *columns, strict=True
    ):
        yield from split(path, x, data, *rest)


def _grid(x: np.ndarray, points: int | None) -> np.ndarray:
    measured = np.unique(x[~np.isnan(x)])
    if points is None:
        return np.where(np.isnan(x), measured[0], x)
    # Spaced like the data, so that the curve is finest where the scan was.
    ranks = np.linspace(0, len(measured) - 1, as_count(points, "points", minimum=2))
    return np.union1d(measured, np.interp(ranks, np.arange(len(measured)), measured))
