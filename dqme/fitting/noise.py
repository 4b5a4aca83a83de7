"""The size of the noise, for the fits whose best point depends on it and that have no sigma."""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Array

from dqme._precision import half_digits, quarter_digits
from dqme.fitting.linear import or_one
from dqme.fitting.losses import Robust
from dqme.fitting.optimum import Optimum, find_optimum
from dqme.fitting.problem import Misfit
from dqme.fitting.solver import LevenbergMarquardt
from dqme.fitting.uncertainty import data_share
from dqme.linalg.backend import backend, iterate
from dqme.linalg.basics import scaled_norm

# The median of |z| for a standard normal z, and how often a fit renews its scale.
_NORMAL_MEDIAN = 0.6744897501960817
_ROUNDS = 4
_OUTLIER = 4


def with_sigma(solver: LevenbergMarquardt, sigma: Array) -> LevenbergMarquardt:
    """Return the solver for data that all have this standard deviation."""
    misfit = cast(Misfit, solver.misfit)
    misfit = dataclasses.replace(misfit, sigma=backend(sigma).full_like(misfit.y, sigma))
    return dataclasses.replace(solver, misfit=misfit)


def first_scale(misfit: Misfit, free: int) -> Array:
    """Return a scale to begin with: one that makes no point an outlier, or lets no prior pull."""
    xp, size = backend(misfit.y), _size(misfit)
    if not isinstance(misfit.loss, Robust):
        return quarter_digits() * size
    middle = xp.nanmedian(xp.where(misfit.used, misfit.y, np.nan))
    spread = xp.std(misfit.y / size, where=misfit.used) * size
    return _with_floor(misfit, _robust_scatter(misfit, middle, free)) + spread / 100


def settled_scale(solver: LevenbergMarquardt, scale: Array, starts: Array) -> tuple[Array, Array]:
    """Fit and take the scale from the scatter, in turn. Return it, and better starts."""

    def renew(now: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled = with_sigma(solver, now[0])
        misfit, optimum = cast(Misfit, scaled.misfit), find_optimum(scaled, now[1])
        if isinstance(misfit.loss, Robust):
            scatter = _robust_scatter(misfit, misfit.predicted(optimum.point), starts.shape[1])
        else:
            scatter = now[0] * _scatter(misfit, optimum)
        return _with_floor(misfit, scatter), optimum.ends.points

    return iterate(renew, (scale, starts), _ROUNDS)


def _scatter(misfit: Misfit, optimum: Optimum) -> Array:
    count = len(misfit.y)
    freedom = misfit.used.sum() - data_share(optimum.jacobian, count)
    return scaled_norm(optimum.residuals[:count]) / freedom**0.5


def _robust_scatter(misfit: Misfit, model: Array, free: int) -> Array:
    """Return the scatter of the points that are no outliers."""
    xp, count = backend(model), misfit.used.sum()
    deviations = xp.where(misfit.used, xp.abs(misfit.y - model), np.inf)
    # A fit can put as many points on the curve as it has parameters, so those do not count.
    ranks = xp.stack([count + free - 1, count + free]) // 2
    median = xp.sort(deviations)[xp.minimum(ranks, count - 1)].mean()
    # The median finds the outliers, but is itself raised by them, and is noisy.
    kept = deviations <= _OUTLIER * median / _NORMAL_MEDIAN
    return scaled_norm(xp.where(kept, deviations, 0)) / xp.maximum(kept.sum() - free, 1) ** 0.5


def _size(misfit: Misfit) -> Array:
    return or_one(abs(misfit.y * misfit.used).max())


def _with_floor(misfit: Misfit, scatter: Array) -> Array:
    floor = half_digits() * quarter_digits() * _size(misfit)  # for data that are exact
    return backend(scatter).hypot(scatter, floor).astype(misfit.y.dtype)
