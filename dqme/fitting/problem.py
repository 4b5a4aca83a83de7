"""A model and its data, seen as a vector of residuals of a vector of free parameters.

The solver, the derivative rule and the error estimate know only those two vectors.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dqme._closure import Closure
from dqme._failure import is_traced
from dqme._struct import Struct
from dqme.fitting.data import Data
from dqme.fitting.jacobian import with_jacobian
from dqme.fitting.losses import Loss, Poisson, Robust
from dqme.fitting.model import HostModel, Model
from dqme.fitting.parameters import Parameters, Priors
from dqme.linalg.backend import backend, constant
from dqme.linalg.bounds import Bounds


class Misfit(Struct):
    """The residuals as a function of the free numbers, with every array that they use.

    Those of the priors come last. `watch` is shown the residuals of each step on the host.
    """

    model: Model | HostModel
    data: Data
    used: Array
    y: Array
    sigma: Array
    loss: Loss
    priors: Priors
    watch: Callable[[Array], None] | None = eqx.field(static=True)
    is_sum_of_squares = True

    @property
    def size(self) -> int:
        """The number of residuals."""
        return len(self.y) + len(self.priors.places)

    def __call__(self, point: Array) -> Array:
        if backend(point) is np:
            return self.linearised(point)[0]
        residuals = self.loss.residuals(self.y, self.predicted(point), self.sigma)
        return jnp.concatenate([residuals, self.priors.linearised(point)[0]])

    def predicted(self, point: Array) -> Array:
        """Return the model, arranged like `y`."""
        return self._flat(self.model(point))

    def tangent(self, point: Array) -> tuple[Array, Array]:
        """Return that with its Jacobian."""
        values, slopes = self.model.linearised(point)
        return self._flat(values), self._flat(slopes, len(point))

    def linearised(self, point: Array) -> tuple[Array, Array]:
        """Return the residuals and their Jacobian."""
        xp = backend(point)
        found = self.loss.linearised(self.y, *self.tangent(point), self.sigma)
        if self.priors.places:
            found = jax.tree.map(lambda *a: xp.concatenate(a), found, self.priors.linearised(point))
        residuals, jacobian = map(xp.asarray, found)
        if self.watch:
            self.watch(residuals)
        return residuals, jacobian

    def evaluate(self, point: Array, bounds: Bounds) -> tuple[Array, Array, Array]:
        """Return the residuals, their Jacobian with no gaps, and the loss."""
        residuals, jacobian = with_jacobian(self.linearised, point, bounds)
        return residuals, jacobian, residuals @ residuals

    def data_norm(self) -> Array:
        """Return the size of the data in standard deviations, which sets the rounding."""
        xp, counts = backend(self.y, self.sigma), isinstance(self.loss, Poisson)
        sizes = xp.sqrt(self.y) if counts else self.y / self.sigma
        return xp.linalg.norm(xp.concatenate([sizes, self.priors.means / self.priors.deviations]))

    def _flat(self, tree: PyTree, *columns: int) -> Array:
        data, usual = self.data, ((*self.y.shape, *columns), self.y.dtype)
        is_vector = isinstance(data.y, np.ndarray) and data.y.shape == self.y.shape
        is_vector = is_vector and isinstance(tree, np.ndarray) and not data.skip_nan
        if is_vector and (tree.shape, tree.dtype) == usual:  # which spares each step the checks
            return tree
        flat = data.flatten(data.like_y(tree, *columns))
        used, otherwise = (self.used[:, None], 0) if columns else (self.used, 1)
        return backend(flat).where(used, flat, otherwise).astype(self.y.dtype)


class Problem(Struct):
    """Everything that defines a fit. The algorithms take what `traced` returns.

    `scale` stands in for `sigma` once a robust fit, or one with priors, has estimated it.
    """

    model: Closure
    data: Data
    parameters: Parameters
    loss: Loss
    scale: Array | None = None

    @property
    def knows_noise(self) -> bool:
        """Whether the size of the noise is known without the sum of squares."""
        return self.data.sigma is not None or type(self.loss) is not Loss

    @property
    def unit(self) -> Any:
        """What the residuals are divided by where the noise is not known, to keep χ² in range."""
        if self.knows_noise:
            return 1
        if self.scale is not None:
            return self.scale
        y = self.data.flatten(self.data.y)
        xp = backend(y)
        largest = xp.abs(constant(xp.where(self.data.used(), y, 0))).max()
        # A power of two, which rounds nothing.
        return xp.ldexp(xp.ones((), y.dtype), xp.frexp(largest)[1])

    def traced(self, x: PyTree) -> "Problem":
        """Return the problem with the model as it is now, for points of the shape of `x`."""
        return dataclasses.replace(self, model=self.model.traced(self.parameters.shapes(), x))

    def at(self, x: PyTree) -> Model:
        """Return the model at points of the shape that it was traced for."""
        return Model(self.model, self.parameters.layout, x)

    def misfit(self, watch: Callable[[Array], None] | None = None) -> Misfit:
        """Return the residuals, with all that they depend on exposed to the derivative rule."""
        data, used, xp = self.data, self.data.used(), backend(self.parameters.starts)
        sigma: Any = self.unit if self.scale is None else self.scale
        if data.sigma is not None:
            sigma = data.flatten(data.sigma, both=True)
        y = xp.where(used, data.flatten(data.y), 1)
        sigma = xp.where(used, sigma, xp.ones_like(y))
        model: Any = self.at(data.points())
        priors = self.parameters.priors
        if priors.places and isinstance(self.loss, Robust):
            # Such a loss is not quite a χ²: one standard error raises it by another amount.
            rise = xp.asarray(self.loss.information(y, y, sigma)[2])
            priors = dataclasses.replace(priors, deviations=priors.deviations / xp.sqrt(rise))
        model = HostModel(model) if xp is np else model
        return Misfit(model, data, used, y, sigma, self.loss, priors, watch)


def as_problem(model: Any, data: Data, parameters: Parameters, loss: Any) -> Problem:
    """Return the problem, if its parts go together."""
    if not callable(model):
        raise ValueError(f"model must be a function model(params, x), but is {model!r}.")
    if not isinstance(loss, Loss | None):
        raise ValueError(f"loss is {loss!r}, but must be an object such as dqme.losses.Poisson().")
    if isinstance(loss, Poisson):
        _check_counts(data)
    return Problem(Closure(model, name="model", is_scalar=False), data, parameters, loss or Loss())


def check_enough_points(problem: Problem) -> None:
    """Raise if the data are fewer than the numbers that they alone must determine."""
    data, parameters = problem.data, problem.parameters
    points = data.size if not data.skip_nan or is_traced(data) else int(data.used().sum())
    # Where the noise is not known, one more point is needed to measure it.
    unknown = data.sigma is None and not isinstance(problem.loss, Poisson)
    free = parameters.starts.shape[1] - (0 if unknown else len(parameters.priors.places))
    if points < free + unknown:
        raise ValueError(
            f"y has {points} points, but {free} free parameters need at least {free + unknown}"
            f"{' when sigma is not given' if unknown else ''}."
        )


def _check_counts(data: Data) -> None:
    if data.sigma is not None:
        raise ValueError("sigma must be None with losses.Poisson(): the counts set their noise.")
    for path, y in jax.tree.leaves_with_path(data.y):
        name = "y" + jax.tree_util.keystr(path)
        if np.iscomplexobj(y):
            raise ValueError(f"{name} is complex, but losses.Poisson() needs counts.")
        if is_traced(y):
            continue
        wrong = np.argwhere((y < 0) | (np.abs(y - np.round(y)) > 1e-6 * np.maximum(y, 1)))
        if len(wrong):
            raise ValueError(
                f"{name}{wrong[0].tolist()} is {y[tuple(wrong[0])]}, but losses.Poisson() needs "
                "raw counts. Put any scaling or background into the model."
            )
