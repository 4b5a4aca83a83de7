"""From a problem to its parameters and their errors, in NumPy or under a trace."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dqme._failure import nan_unless
from dqme._precision import half_digits, quarter_digits
from dqme._rules import custom_jvp
from dqme.fitting.linear import or_one
from dqme.fitting.losses import Loss, Robust
from dqme.fitting.optimum import Optimum, find_optimum
from dqme.fitting.problem import Misfit, Problem
from dqme.fitting.solver import LevenbergMarquardt
from dqme.fitting.uncertainty import Uncertainty, in_valley, unit_covariance
from dqme.linalg.backend import backend, constant, iterate
from dqme.linalg.basics import scaled_norm

# The median of |z| for a standard normal z, and how often a robust fit renews its scale from it.
_NORMAL_MEDIAN = 0.6744897501960817
_SCALE_ROUNDS = 4
_OUTLIER = 4


class Estimate(NamedTuple):
    """The numbers that a fit finds; `FitResult` documents them."""

    params: dict[str, Array]
    errors: dict[str, Array]
    covariance: Array
    undetermined: Array
    at_bound: Array
    residuals: PyTree
    reduced_chi2: Array
    converged: Array
    steps: Array
    skipped: Array
    minima: Array
    scale: Array | None
    uncertainty: Uncertainty


def solve(
    problem: Problem, tolerance: ArrayLike, max_steps: ArrayLike, watch: Any = None
) -> Estimate:
    """Search from the starts, and find the errors. `watch` is as in `Misfit`."""
    misfit, parameters, scale = problem.misfit(watch), problem.parameters, None
    xp, starts, used = backend(parameters.starts), parameters.starts, misfit.used
    solver = LevenbergMarquardt(misfit, parameters.bounds, tolerance, max_steps)
    if isinstance(problem.loss, Robust) and problem.data.sigma is None:
        scale, starts = _robust_scale(solver, starts)
        solver = _with_sigma(solver, scale)
    misfit, optimum = solver.misfit, find_optimum(solver, starts)

    residuals, jacobian, rise = _standardised(misfit, optimum)
    covariance, rank, null_space = unit_covariance(jacobian)
    freedom = (used.sum() - rank).astype(starts.dtype)
    reduced_chi2 = _nan_unless(freedom > 0, xp.sum(residuals**2) / xp.maximum(freedom, 1))
    variance = xp.ones_like(reduced_chi2) if problem.knows_noise else reduced_chi2
    valley = xp.zeros(len(covariance), bool)
    uncertainty = Uncertainty(
        optimum.point, covariance * variance, null_space, valley, variance, freedom, variance * rise
    )
    valley = in_valley(*constant((misfit, optimum, parameters.bounds, uncertainty)))
    uncertainty = uncertainty._replace(valley=valley)

    valid = xp.isfinite(optimum.residuals).all() & xp.isfinite(optimum.jacobian).all()
    valid &= _makes_sense(problem, misfit)
    residuals = problem.data.unflatten(xp.where(used, residuals * problem.unit, np.nan))
    estimate = _by_name(problem, optimum, uncertainty, residuals, reduced_chi2, valid)
    return estimate._replace(scale=scale)


def _with_sigma(solver: LevenbergMarquardt, sigma: Array) -> LevenbergMarquardt:
    sigmas = backend(sigma).full_like(solver.misfit.y, sigma)
    return dataclasses.replace(solver, misfit=dataclasses.replace(solver.misfit, sigma=sigmas))


def _standardised(misfit: Misfit, optimum: Optimum) -> tuple[Array, Array, ArrayLike]:
    """Return the deviations over their noise, a J whose JᵀJ is the information, and the rise."""
    if type(misfit.loss) is Loss:
        return optimum.residuals, optimum.jacobian, 1
    found = misfit.loss.information(misfit.y, misfit.predicted(optimum.point), misfit.sigma)
    deviations, factors, rise = map(backend(optimum.point).asarray, found)
    return deviations, factors[:, None] * optimum.jacobian, rise


def _nan_unless(ok: Array, value: Array) -> Array:
    return nan_unless(ok, value) if backend(ok, value) is not np else value * (1 if ok else np.nan)


def _makes_sense(problem: Problem, misfit: Misfit) -> Array:
    """Repeat the checks that could not raise for traced arguments."""
    starts, bounds = problem.parameters.starts, problem.parameters.bounds
    enough = misfit.used.sum() >= starts.shape[1]
    return enough & bounds.contains(starts) & (misfit.sigma > 0).all()


def _by_name(
    problem: Problem,
    optimum: Optimum,
    uncertainty: Uncertainty,
    residuals: PyTree,
    reduced_chi2: Array,
    valid: Array,
) -> Estimate:
    """Label the numbers, put the fixed parameters back, and mark what cannot be trusted."""
    bounds, layout, point = problem.parameters.bounds, problem.parameters.layout, optimum.point
    converged, undetermined = optimum.converged & valid, uncertainty.undetermined & valid
    xp, unit = backend(point), problem.unit

    def marked(value: Array, determined: ArrayLike = True) -> Array:
        value = _nan_unless(valid, value)
        return value if xp is np else differentiable_if(converged & determined, value)

    # Name by name, so that a NaN derivative stays out of the other parameters' gradients.
    known, norms, variances = (
        layout.split(layout.spread(vector, 1))
        for vector in (
            ~undetermined,
            uncertainty.null_space.norms,
            uncertainty.scaled_covariance.diagonal(),
        )
    )
    params, errors = layout.at(point), {}
    for name, free in layout.split(layout.spread(np.ones(len(point), bool))).items():  # type: ignore[arg-type]
        errors[name] = xp.zeros_like(params[name])
        if free.any():
            error = xp.sqrt(xp.where(known[name], variances[name], np.inf)) / norms[name]
            errors[name] = marked(xp.where(free, error, 0), known[name])
            params[name] = marked(params[name], known[name])
    unknown = np.where(np.eye(len(point), dtype=bool), np.inf, np.nan).astype(point.dtype)
    covariance = xp.where(undetermined[:, None] | undetermined, unknown, uncertainty.covariance)
    return Estimate(
        params=params,
        errors=errors,
        covariance=marked(layout.spread(layout.spread(covariance).T).T),
        undetermined=layout.spread(undetermined),
        at_bound=layout.spread(((point <= bounds.lower) | (point >= bounds.upper)) & valid),
        residuals=jax.tree.map(marked, residuals),
        reduced_chi2=marked(reduced_chi2 * unit * unit),
        converged=converged,
        steps=optimum.steps,
        skipped=xp.sum(~problem.data.used()),
        minima=marked(optimum.minima * unit * unit + 0 * optimum.residuals[0], False),
        scale=None,
        uncertainty=uncertainty._replace(
            point=marked(point), scaled_covariance=marked(uncertainty.scaled_covariance)
        ),
    )


@custom_jvp
def differentiable_if(ok: Array, value: Array) -> Array:
    """Return `value`, with a derivative of NaN unless it belongs to an isolated minimum."""
    return value


@differentiable_if.defjvp
def _differentiable_if_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return differentiable_if(*primals), nan_unless(primals[0], tangents[1])


def _robust_scale(solver: LevenbergMarquardt, starts: Array) -> tuple[Array, Array]:
    """Return the noise of a robust fit from the points that are no outliers, and better starts."""
    xp, misfit, used = backend(starts), solver.misfit, solver.misfit.used
    count, free = used.sum(), starts.shape[1]
    size = or_one(xp.abs(misfit.y * used).max())
    noise_floor = half_digits() * quarter_digits() * size  # for data that are exact

    def scale_about(model: Array) -> Array:
        deviations = xp.where(used, xp.abs(misfit.y - model), xp.inf)
        # A fit can put as many points on the curve as it has parameters, so those do not count.
        ranks = xp.stack([count + free - 1, count + free]) // 2
        median = xp.sort(deviations)[xp.minimum(ranks, count - 1)].mean()
        # The median finds the outliers, but is itself raised by them, and is noisy.
        kept = deviations <= _OUTLIER * median / _NORMAL_MEDIAN
        scatter = (
            scaled_norm(xp.where(kept, deviations, 0)) / xp.maximum(kept.sum() - free, 1) ** 0.5
        )
        return xp.hypot(scatter, noise_floor).astype(starts.dtype)

    def renew(now: tuple[Array, Array]) -> tuple[Array, Array]:
        optimum = find_optimum(_with_sigma(solver, now[0]), now[1])
        return scale_about(misfit.predicted(optimum.point)), optimum.ends

    first = scale_about(xp.nanmedian(xp.where(used, misfit.y, np.nan)))
    first += xp.std(misfit.y / size, where=used) * size / 100
    return iterate(renew, (first, starts), _SCALE_ROUNDS)
