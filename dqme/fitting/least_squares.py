"""Nonlinear least squares with error bars."""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from dqme._checks import as_count, as_real
from dqme._failure import is_traced, nan_unless
from dqme.fitting.arguments import as_problem
from dqme.fitting.optimum import Optimum, find_optimum
from dqme.fitting.problem import Problem
from dqme.fitting.result import Estimate, FitResult
from dqme.fitting.solver import BoundedLevenbergMarquardt
from dqme.fitting.uncertainty import in_valley, unit_covariance


def fit(
    model: Callable[[dict[str, Array], PyTree], Float[ArrayLike, "*data"]],
    initial: Mapping[str, Float[ArrayLike, ""]],
    x: PyTree,
    y: Float[ArrayLike, "*data"],
    *,
    sigma: Float[ArrayLike, "*data"] | float | None = None,
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    fixed: str | Iterable[str] = (),
    tolerance: float = 1e-4,
    max_steps: int = 500,
) -> FitResult:
    r"""Minimise $\chi^2 = \sum_i (y_i - \mathrm{model}(p, x)_i)^2 / \sigma_i^2$ over $p$.

    The fit is compiled once for each model and shape of data. It runs under `jit` and `vmap`,
    and its result is differentiable with respect to the data. Parameters may be in any units.

    Args:
        model: A pure JAX function `model(params, x)` that returns an array shaped like `y`.
        initial: The starting value of each parameter, by name.
        x: An array, or any pytree of arrays, which is passed to the model whole.
        y: The measured values.
        sigma: The standard deviation of `y`, as one number or one for each point. It is
            absolute. Without it, the scatter of the residuals sets the size of the errors.
        bounds: `(lower, upper)` by name, with `None` for no limit. The model is never
            evaluated outside them.
        fixed: Names of parameters to hold at their initial values.
        tolerance: The distance from the minimum, in standard errors, at which to stop.
        max_steps: A fit that needs more returns its best point, with `converged` false.

    Raises:
        ValueError: If an argument makes no sense, or the model is not finite at `initial`.
            Where the values at fault are traced, the result is NaN instead.

    >>> def decay(p, t):
    ...     return p["amplitude"] * jnp.exp(-p["rate"] * t)
    >>> times, signal = [0, 1, 2, 3], [2.01, 1.19, 0.75, 0.44]
    >>> dqme.fit(decay, {"amplitude": 1, "rate": 1}, times, signal, sigma=0.02)
    parameter   value   error
    amplitude  2.0040  0.0191
    rate       0.5040  0.0103
    reduced chi2 = 1.0159
    """
    problem = as_problem(model, initial, x, y, sigma, bounds, fixed)
    stop = as_real(tolerance, "tolerance", 0)
    if not is_traced(stop) and stop < 0:
        raise ValueError(f"tolerance is {stop}, but must not be negative.")
    estimate, finite_points, finite_slopes = _solve(problem, stop, as_count(max_steps, "max_steps"))
    if not is_traced(finite_points):
        _check_start(problem, np.asarray(finite_points), np.asarray(finite_slopes))
    return FitResult(problem, estimate)


def _check_start(problem: Problem, finite_points: np.ndarray, finite_slopes: np.ndarray) -> None:
    if not finite_points.all():
        index = [int(i) for i in np.argwhere(~finite_points)[0]]
        raise ValueError(
            f"model is NaN or infinite at initial, first for y{index or ''}. "
            "Call model(initial, x) to see why, and start where it is finite."
        )
    if not finite_slopes.all():
        names = [name for name, ok in zip(problem.free, finite_slopes, strict=True) if not ok]
        raise ValueError(
            f"The derivative of model is NaN or infinite at initial, for {names}. "
            "Start away from a singular point, such as the square root of zero."
        )


@jax.jit
@jax.default_matmul_precision("highest")
def _solve(
    problem: Problem, tolerance: Array, max_steps: ArrayLike
) -> tuple[Estimate, Array, Array]:
    """Return the estimate, and where the residuals and the Jacobian's columns are finite."""
    # The only time the model is traced. It also exposes whatever the model closes over to the
    # derivative rule.
    residuals = eqx.filter_closure_convert(lambda point: problem.residuals(point), problem.start)
    data_norm = jnp.linalg.norm(problem.weigh(problem.y))
    solver = BoundedLevenbergMarquardt(
        bounds=problem.bounds,
        data_norm=data_norm,
        tolerance=tolerance,
        max_steps=jnp.asarray(max_steps),
    )
    optimum = find_optimum(residuals, problem.start, solver)

    covariance, rank, undetermined = unit_covariance(optimum.jacobian)
    freedom = problem.y.size - rank
    reduced_chi2 = nan_unless(freedom > 0, jnp.sum(optimum.residuals**2) / jnp.maximum(freedom, 1))
    variance = reduced_chi2 if problem.sigma is None else jnp.ones_like(reduced_chi2)
    covariance *= variance
    arrays, rest = eqx.partition(
        (residuals, optimum, problem.bounds, covariance, variance), eqx.is_array
    )
    undetermined |= in_valley(*eqx.combine(jax.lax.stop_gradient(arrays), rest))

    finite_points = jnp.isfinite(optimum.residuals).reshape(problem.y.shape)
    finite_slopes = jnp.isfinite(optimum.jacobian).all(axis=0)
    valid = finite_points.all() & finite_slopes.all() & _makes_sense(problem)
    estimate = _by_name(problem, optimum, covariance, reduced_chi2, undetermined, valid)
    return estimate, finite_points, finite_slopes


def _makes_sense(problem: Problem) -> Array:
    """Repeat the checks that could not raise for traced arguments."""
    inside = (problem.bounds.lower <= problem.start) & (problem.start <= problem.bounds.upper)
    return inside.all() & (problem.sigma is None or jnp.all(problem.sigma > 0))


def _by_name(
    problem: Problem,
    optimum: Optimum,
    covariance: Array,
    reduced_chi2: Array,
    undetermined: Array,
    valid: Array,
) -> Estimate:
    """Label the numbers, put the fixed parameters back, and mark what cannot be trusted."""
    converged = optimum.converged & valid

    def marked(value: Array, determined: ArrayLike = True) -> Array:
        return _differentiable_if(converged & determined, nan_unless(valid, value))

    params = dict(problem.fixed)
    errors = {name: jnp.zeros_like(value) for name, value in problem.fixed.items()}
    # One at a time, so that a NaN derivative stays out of the other parameters' gradients.
    for i, name in enumerate(problem.free):
        lost = undetermined[i] & valid
        params[name] = marked(optimum.point[i], ~lost)
        errors[name] = marked(jnp.sqrt(jnp.where(lost, jnp.inf, covariance[i, i])), ~lost)

    unknown = jnp.where(jnp.eye(len(undetermined), dtype=bool), jnp.inf, jnp.nan)
    covariance = jnp.where(undetermined[:, None] | undetermined, unknown, covariance)
    size, free = len(problem.names), np.array([problem.names.index(n) for n in problem.free])
    return Estimate(
        params=params,
        errors=errors,
        covariance=marked(jnp.zeros((size, size)).at[np.ix_(free, free)].set(covariance)),
        undetermined=jnp.zeros(size, bool).at[free].set(undetermined & valid),
        residuals=marked(optimum.residuals.reshape(problem.y.shape)),
        reduced_chi2=marked(reduced_chi2),
        converged=converged,
        steps=optimum.steps,
    )


@jax.custom_jvp
def _differentiable_if(ok: Array, value: Array) -> Array:
    """Return `value`, with a derivative of NaN unless it belongs to an isolated minimum."""
    return value


@_differentiable_if.defjvp
def _differentiable_if_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _differentiable_if(*primals), nan_unless(primals[0], tangents[1])
