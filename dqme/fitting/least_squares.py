"""Nonlinear least squares with error bars."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from dqme._checks import as_count, as_real
from dqme._failure import is_traced, raise_own_cause
from dqme._progress import progress_bar, shows_progress
from dqme.fitting.data import as_data
from dqme.fitting.estimate import Estimate, estimate_scale, solve
from dqme.fitting.losses import Loss, Poisson, Robust
from dqme.fitting.parameters import as_parameters
from dqme.fitting.problem import Problem, as_problem
from dqme.fitting.result import FitResult
from dqme.fitting.solver import State, initial_states

Values = Mapping[str, Float[ArrayLike, "..."]]
_SECONDS_BETWEEN_UPDATES = 0.3


def fit(
    model: Callable[[dict[str, Array], PyTree], PyTree],
    initial: Values | Sequence[Values],
    x: PyTree,
    y: PyTree,
    *,
    sigma: PyTree = None,
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    fixed: str | Iterable[str] = (),
    loss: Loss | None = None,
    skip_nan: bool = False,
    tolerance: float = 1e-4,
    max_steps: int = 500,
    progress: bool | None = None,
) -> FitResult:
    r"""Minimise $\chi^2 = \sum_i |y_i - \mathrm{model}(p, x)_i|^2 / \sigma_i^2$ over $p$.

    The fit is compiled once for each form of model and shape of data. It runs under `jit` and
    `vmap`, and is differentiable with respect to the data. Parameters may be in any units.

    Args:
        model: A pure JAX function `model(params, x)` that returns numbers shaped like `y`.
        initial: The starting value of each parameter, a real number or array, by name. A list of
            such dicts starts from them all at once, and keeps the best.
        x: An array, or any pytree of arrays, which is passed to the model whole.
        y: The measured values, real or complex. Several sets are a dict or a list of arrays.
        sigma: The standard deviation of `y`, or of each of its two parts: one number, one for each
            set, or one for each point. It is absolute. Without it, the scatter of the residuals
            sets the size of the errors.
        bounds: `(lower, upper)` by name, with `None` for no limit. The model is never
            evaluated outside them.
        fixed: Names of parameters to hold at their initial values.
        loss: One of `dqme.losses`, for counts or for outliers, in place of $\chi^2$.
        skip_nan: Whether to leave out the points that are NaN or masked, rather than refuse them.
        tolerance: The distance from the minimum, in standard errors, at which to stop.
        max_steps: A fit that needs more returns its best point, with `converged` false.
        progress: Whether a fit that lasts shows its steps. By default it does so on a terminal
            or in a notebook.

    Raises:
        ValueError: If an argument makes no sense, or the model is not finite at `initial`.
            Where the values at fault are traced, the result is NaN instead.
        SolverError: If a solve in the model fails at `initial`.

    >>> def decay(p, t):
    ...     return p["amplitude"] * jnp.exp(-p["rate"] * t)
    >>> times, signal = [0, 1, 2, 3], [2.01, 1.19, 0.75, 0.44]
    >>> dqme.fit(decay, {"amplitude": 1, "rate": 1}, times, signal, sigma=0.02)
    parameter   value   error
    amplitude  2.0040  0.0191
    rate       0.5040  0.0103
    reduced chi2 = 1.0159
    """
    parameters = as_parameters(initial, bounds, fixed)
    given = as_problem(model, as_data(x, y, sigma, skip_nan), parameters, loss)
    stop, limit = as_real(tolerance, "tolerance", 0), as_count(max_steps, "max_steps")
    if not is_traced(stop) and stop < 0:
        raise ValueError(f"tolerance is {stop}, but must not be negative.")
    problem = given.traced(given.data.x)
    if isinstance(loss, Robust) and sigma is None:
        scale, starts = estimate_scale(problem, stop, limit)
        parameters = dataclasses.replace(parameters, starts=starts)
        problem = dataclasses.replace(problem, parameters=parameters, scale=scale)
    if shows_progress(progress) and not is_traced(problem, stop):
        estimate, states = _solve_in_view(problem, stop, limit)
    else:
        estimate, states = solve(problem, stop, limit, None)
    if not is_traced(estimate) and not estimate.converged:
        _check_start(given, jax.device_get(states))
    return FitResult(dataclasses.replace(problem, model=given.model), estimate)


def _solve_in_view(problem: Problem, tolerance: Array, limit: int) -> tuple[Estimate, State]:
    """Run the one compiled program a few steps at a time, which gives the same result."""
    states = initial_states(problem.parameters.starts, problem.data.size)
    estimate, states = solve(problem, tolerance, 1, states)
    if is_traced(estimate):  # under a transformation, although no argument is traced
        return solve(problem, tolerance, limit, None)
    done, stride = 1, 2
    with progress_bar(True, None, "step", delay=0.5) as bar:
        while done < limit and not np.all(states.finished):
            began, done = time.perf_counter(), min(done + stride, limit)
            estimate, states = solve(problem, tolerance, done, states)
            bar.set_postfix_str(f"reduced chi2 = {estimate.reduced_chi2:.5g}", refresh=False)
            bar.update(int(np.max(states.steps)) - bar.n)
            ratio = _SECONDS_BETWEEN_UPDATES / (time.perf_counter() - began)
            stride = max(int(stride * min(ratio, 16)), 1)
    return estimate, states


def _check_start(problem: Problem, states: State) -> None:
    """Raise if no search could leave its start."""
    values = np.asarray(np.isfinite(states.residuals))
    slopes = np.asarray(np.all(np.isfinite(states.jacobian), axis=1))
    if (values.all(axis=1) & slopes.all(axis=1)).any():
        return
    parameters = problem.parameters
    start, x = (
        parameters.at(jnp.asarray(parameters.starts[0])),
        jax.device_put(problem.data.points()),
    )
    for path, wrong in jax.tree.leaves_with_path(problem.data.unflatten(~values[0])):
        if wrong.any():
            raise_own_cause(lambda: problem.predict(start, x), "model fails at initial.")
            where = f"y{jax.tree_util.keystr(path)}{np.argwhere(wrong)[0].tolist() or ''}"
            found = "not positive" if isinstance(problem.loss, Poisson) else "NaN or infinite"
            raise ValueError(
                f"model is {found} at initial, first for {where}. Start from other values."
            )
    labels = [parameters.labels[i] for i in parameters.free[~slopes[0]]]
    raise ValueError(
        f"The derivative of model is NaN or infinite at initial, for {labels}. "
        "Start away from a singular point, such as the square root of zero."
    )
