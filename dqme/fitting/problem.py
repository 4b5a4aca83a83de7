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
from dqme.fitting.data import Data
from dqme.fitting.losses import Loss, Poisson
from dqme.fitting.parameters import Parameters
from dqme.linalg.basics import magnitude

Residuals = Callable[[Array], Array]


class Misfit(eqx.Module):
    """The residuals as a function of the free parameters, with every array that they use."""

    model: Residuals
    y: Array
    sigma: Array
    loss: Loss

    def __call__(self, point: Array) -> Array:
        return self.loss.residuals(self.y, self.model(point), self.sigma)

    def data_norm(self) -> Array:
        """Return the size of the data in standard deviations, which sets the rounding."""
        return jnp.linalg.norm(self.loss.standardised(2 * self.y, self.y, self.sigma))


class Problem(eqx.Module):
    """Everything that defines a fit. A compiled program takes what `traced` returns.

    `scale` stands in for `sigma` where a robust loss has had to estimate it.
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
        y = jnp.where(self.data.used(), self.data.flatten(self.data.y), 0)
        # A power of two, which rounds nothing.
        return jnp.ldexp(jnp.ones((), y.dtype), jnp.frexp(magnitude(y).max())[1])

    def predict(self, params: dict[str, Array], x: PyTree) -> PyTree:
        """Return the model at any `x`."""
        return self.model.call(params, x)

    def traced(self, x: PyTree) -> "Problem":
        """Return the problem with the model as it is now, for points of the shape of `x`."""
        model = self.model.traced(self.parameters.at(self.parameters.starts[0]), x)
        return dataclasses.replace(self, model=model)

    def misfit(self) -> Misfit:
        """Return the residuals, with all that they depend on exposed to the derivative rule."""
        data, used = self.data, self.data.used()

        def model(point: Array) -> Array:
            predicted = self.predict(self.parameters.at(point), data.points())
            return jnp.where(used, data.flatten(data.like_y(predicted)), 1)

        sigma: Any = self.unit if self.scale is None else self.scale
        if data.sigma is not None:
            sigma = data.flatten(data.sigma, both=True)
        y = jnp.where(used, data.flatten(data.y), 1)
        traced = eqx.filter_closure_convert(model, self.parameters.starts[0])
        return Misfit(traced, y, jnp.where(used, sigma, jnp.ones_like(y)), self.loss)


def as_problem(model: Any, data: Data, parameters: Parameters, loss: Any) -> Problem:
    """Return the problem, if its parts go together."""
    if not callable(model):
        raise ValueError(f"model must be a function model(params, x), but is {model!r}.")
    if not isinstance(loss, Loss | None):
        raise ValueError(f"loss is {loss!r}, but must be an object such as dqme.losses.Poisson().")
    if isinstance(loss, Poisson):
        _check_counts(data)
    points = data.size if not data.skip_nan or is_traced(data) else int(np.sum(_used(data)))
    # Where the noise is not known, one more point is needed to measure it.
    free, unknown = parameters.starts.shape[1], data.sigma is None and not isinstance(loss, Poisson)
    if points < free + unknown:
        raise ValueError(
            f"y has {points} points, but {free} free parameters need at least {free + unknown}"
            f"{' when sigma is not given' if unknown else ''}."
        )
    return Problem(Closure(model, name="model", is_scalar=False), data, parameters, loss or Loss())


def _used(data: Data) -> Array:
    with jax.ensure_compile_time_eval():
        return data.used()


def _check_counts(data: Data) -> None:
    if data.sigma is not None:
        raise ValueError("sigma must be None with losses.Poisson(): the counts set their noise.")
    for path, y in jax.tree.leaves_with_path(data.y):
        name = "y" + jax.tree_util.keystr(path)
        if jnp.iscomplexobj(y):
            raise ValueError(f"{name} is complex, but losses.Poisson() needs counts.")
        if is_traced(y):
            continue
        wrong = np.argwhere((y < 0) | (np.abs(y - np.round(y)) > 1e-6 * np.maximum(y, 1)))
        if len(wrong):
            raise ValueError(
                f"{name}{wrong[0].tolist()} is {y[tuple(wrong[0])]}, but losses.Poisson() needs "
                "raw counts. Put any scaling or background into the model."
            )
