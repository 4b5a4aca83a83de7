"""The fitted model at any points, and functions of the parameters, with their errors."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from dqme._closure import Closure
from dqme._compile import Effort, effort_by_size, full_precision, kernel_with
from dqme._failure import is_traced
from dqme.fitting.driver import is_plain_call, run, to_device, to_host
from dqme.fitting.jacobian import differentiate, has_gaps, with_jacobian
from dqme.fitting.model import HostModel, Model
from dqme.fitting.parameters import Parameters
from dqme.fitting.problem import Problem
from dqme.fitting.regrid import in_pieces
from dqme.fitting.uncertainty import Uncertainty


def predict(problem: Problem, params: dict[str, Array], point: Array, x: PyTree) -> PyTree:
    """Return the model at `x` for `params`, whose free numbers are `point`."""
    model = problem.traced(x).at(x)
    found = None
    if is_plain_call(model, point):
        found = _by_fitted_program(*to_host((problem, model, point)))
    return _values(model.function, params, x) if found is None else to_device(found[0])


def band(problem: Problem, uncertainty: Uncertainty, x: PyTree) -> tuple[PyTree, PyTree]:
    """Return the model at `x`, and its standard error."""
    model = problem.traced(x).at(x)
    if not is_plain_call(model, uncertainty):
        return run(_traced_band, model, uncertainty)
    problem, model, uncertainty = to_host((problem, model, uncertainty))

    def linearised(point: Array) -> tuple[PyTree, PyTree]:
        return _by_fitted_program(problem, model, point) or HostModel(model).linearised(point)

    with np.errstate(all="ignore"):
        values, slopes = with_jacobian(linearised, uncertainty.point, problem.parameters.bounds)
        return to_device((values, uncertainty.errors_of(values, slopes)))


@full_precision
def derived(
    parameters: Parameters, uncertainty: Uncertainty, function: Callable[[dict], PyTree]
) -> tuple[PyTree, PyTree]:
    """Return a function of the parameters, and its standard error."""

    def linearised(point: Array) -> tuple[PyTree, PyTree]:
        return differentiate(lambda point: function(parameters.layout.at(point)), point)

    point = to_device(uncertainty.point)
    values, slopes = linearised(point)
    if not is_traced(slopes) and has_gaps(*to_host((values, slopes))):
        values, slopes = with_jacobian(linearised, point, parameters.bounds)
    return values, to_device(run(Uncertainty.errors_of, uncertainty, values, slopes))


def _by_fitted_program(
    problem: Problem, model: Model, point: Array
) -> tuple[PyTree, PyTree] | None:
    """Return `model.linearised(point)` if that needs no new program."""
    x = problem.data.points()
    if jax.tree.map(np.shape, x) == jax.tree.map(np.shape, model.x):
        return HostModel(model).linearised(point)
    return in_pieces(problem.traced(x).at(x), model, point)


@kernel_with(functools.partial(effort_by_size, small=Effort.LIGHT))
def _values(function: Closure, params: dict[str, Array], x: PyTree) -> PyTree:
    return function.call(params, x)


def _traced_band(model: Model, uncertainty: Uncertainty) -> tuple[PyTree, PyTree]:
    values, slopes = model.linearised(uncertainty.point)
    return values, uncertainty.errors_of(values, slopes)
