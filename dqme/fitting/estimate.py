"""The compiled part of a fit: from a problem to its parameters and their errors."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dqme._compile import full_precision
from dqme._failure import nan_unless
from dqme._precision import half_digits, quarter_digits
from dqme._rules import custom_jvp
from dqme.fitting.linear import or_one
from dqme.fitting.losses import Loss
from dqme.fitting.optimum import Optimum, find_optimum
from dqme.fitting.problem import Misfit, Problem
from dqme.fitting.solver import LevenbergMarquardt, State, initial_states
from dqme.fitting.uncertainty import Uncertainty, in_valley, unit_covariance
from dqme.linalg.basics import scaled_norm

# The median of |z| for a standard normal z, and how often a robust fit renews its scale from it.
_NORMAL_MEDIAN = 0.6744897501960817
_SCALE_ROUNDS = 4
_OUTLIER = 4


class Estimate(eqx.Module):
    """The numbers that the compiled program returns; `FitResult` documents them."""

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
    uncertainty: Uncertainty


@jax.jit
@full_precision
def solve(
    problem: Problem, tolerance: Array, max_steps: ArrayLike, states: State | None
) -> tuple[Estimate, State]:
    """Search from the starts, or go on from `states`. Return the estimate and the new states."""
    misfit, parameters, used = problem.misfit(), problem.parameters, problem.data.used()
    solver = LevenbergMarquardt(
        parameters.bounds, misfit.data_norm(), tolerance, jnp.asarray(max_steps)
    )
    if states is None:
        states = initial_states(parameters.starts, problem.data.size)
    optimum = find_optimum(misfit, states, solver)

    residuals, jacobian = _standardised(misfit, optimum)
    covariance, rank, null_space = unit_covariance(jacobian)
    freedom = used.sum() - rank
    reduced_chi2 = nan_unless(freedom > 0, jnp.sum(residuals**2) / jnp.maximum(freedom, 1))
    variance = jnp.ones_like(reduced_chi2) if problem.knows_noise else reduced_chi2
    valley = jnp.zeros(len(covariance), bool)
    uncertainty = Uncertainty(
        optimum.point, covariance * variance, null_space, valley, variance, freedom
    )
    arrays, rest = eqx.partition((misfit, optimum, parameters.bounds, uncertainty), eqx.is_array)
    valley = in_valley(*eqx.combine(jax.lax.stop_gradient(arrays), rest))
    uncertainty = dataclasses.replace(uncertainty, valley=valley)

    valid = jnp.isfinite(optimum.residuals).all() & jnp.isfinite(optimum.jacobian).all()
    valid &= _makes_sense(problem, misfit)
    residuals = problem.data.unflatten(jnp.where(used, residuals * problem.unit, jnp.nan))
    return _by_name(problem, optimum, uncertainty, residuals, reduced_chi2, valid), optimum.states


def _standardised(misfit: Misfit, optimum: Optimum) -> tuple[Array, Array]:
    """Return the deviations over their noise, and a J whose JᵀJ is the information."""
    if type(misfit.loss) is Loss:
        return optimum.residuals, optimum.jacobian
    loss, y, model, sigma = misfit.loss, misfit.y, misfit.model(optimum.point), misfit.sigma
    # The model's Jacobian follows from that of the residuals, and so is not compiled again.
    _, chain = jax.jvp(lambda m: loss.residuals(y, m, sigma), (model,), (jnp.ones_like(model),))
    weights = loss.weights(y, model, sigma) / jnp.where(chain == 0, 1, chain)
    return loss.standardised(y, model, sigma), weights[:, None] * optimum.jacobian


def _makes_sense(problem: Problem, misfit: Misfit) -> Array:
    """Repeat the checks that could not raise for traced arguments."""
    starts, bounds = problem.parameters.starts, problem.parameters.bounds
    enough = problem.data.used().sum() >= starts.shape[1]
    return enough & bounds.contains(starts) & jnp.all(misfit.sigma > 0)


def _by_name(
    problem: Problem,
    optimum: Optimum,
    uncertainty: Uncertainty,
    residuals: PyTree,
    reduced_chi2: Array,
    valid: Array,
) -> Estimate:
    """Label the numbers, put the fixed parameters back, and mark what cannot be trusted."""
    parameters, point, unit = problem.parameters, optimum.point, problem.unit
    converged, undetermined = optimum.converged & valid, uncertainty.undetermined & valid

    def marked(value: Array, determined: ArrayLike = True) -> Array:
        return differentiable_if(converged & determined, nan_unless(valid, value))

    # Name by name, so that a NaN derivative stays out of the other parameters' gradients.
    known, norms = parameters.split(~undetermined), parameters.split(uncertainty.null_space.norms)
    variances = parameters.split(uncertainty.scaled_covariance.diagonal())
    params = {name: marked(value, known[name]) for name, value in parameters.split(point).items()}
    errors = {
        name: marked(jnp.sqrt(jnp.where(known[name], variance, jnp.inf)) / norms[name], known[name])
        for name, variance in variances.items()
    }
    unknown = jnp.where(jnp.eye(len(undetermined), dtype=bool), jnp.inf, jnp.nan)
    covariance = jnp.where(undetermined[:, None] | undetermined, unknown, uncertainty.covariance)
    size, free = len(parameters.owners), parameters.free
    on_bound = (point <= parameters.bounds.lower) | (point >= parameters.bounds.upper)
    return Estimate(
        params=params | parameters.fixed,
        errors=errors | jax.tree.map(jnp.zeros_like, parameters.fixed),
        covariance=marked(jnp.zeros((size, size)).at[np.ix_(free, free)].set(covariance)),
        undetermined=jnp.zeros(size, bool).at[free].set(undetermined),
        at_bound=jnp.zeros(size, bool).at[free].set(on_bound & valid),
        residuals=jax.tree.map(marked, residuals),
        reduced_chi2=marked(reduced_chi2 * unit * unit),
        converged=converged,
        steps=optimum.steps,
        skipped=jnp.sum(~problem.data.used()),
        minima=marked(
            optimum.states.sum_of_squares() * unit * unit + 0 * optimum.residuals[0], False
        ),
        uncertainty=dataclasses.replace(
            uncertainty,
            point=marked(point),
            scaled_covariance=marked(uncertainty.scaled_covariance),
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


@jax.jit
@full_precision
def estimate_scale(problem: Problem, tolerance: Array, max_steps: ArrayLike) -> tuple[Array, Array]:
    """Return the noise of a robust fit from the points that are no outliers, and better starts."""
    misfit, parameters, used = problem.misfit(), problem.parameters, problem.data.used()
    count, free = used.sum(), parameters.starts.shape[1]
    size = or_one(jnp.abs(misfit.y * used).max())
    noise_floor = half_digits() * quarter_digits() * size  # for data that are exact

    def scale_about(model: Array) -> Array:
        deviations = jnp.where(used, jnp.abs(misfit.y - model), jnp.inf)
        # A fit can put as many points on the curve as it has parameters, so those do not count.
        ranks = jnp.stack([count + free - 1, count + free]) // 2
        median = jnp.sort(deviations)[jnp.minimum(ranks, count - 1)].mean()
        # The median finds the outliers, but is itself raised by them, and is noisy.
        kept = deviations <= _OUTLIER * median / _NORMAL_MEDIAN
        scatter = (
            scaled_norm(jnp.where(kept, deviations, 0)) / jnp.maximum(kept.sum() - free, 1) ** 0.5
        )
        return jnp.hypot(scatter, noise_floor)

    def renew(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        scaled = dataclasses.replace(misfit, sigma=jnp.full_like(misfit.y, carry[0]))
        solver = LevenbergMarquardt(
            parameters.bounds, scaled.data_norm(), tolerance, jnp.asarray(max_steps)
        )
        optimum = find_optimum(scaled, initial_states(carry[1], len(used)), solver)
        return (scale_about(misfit.model(optimum.point)), optimum.states.point), None

    first = (
        scale_about(jnp.nanmedian(jnp.where(used, misfit.y, jnp.nan)))
        + jnp.std(misfit.y / size, where=used) * size / 100
    )
    return jax.lax.scan(renew, (first, parameters.starts), length=_SCALE_ROUNDS)[0]
