"""A user's model as a function of the vector of free numbers, with its Jacobian.

A plain call compiles one program for a model: its values and its slopes in every parameter,
held or not. The search, the errors, the profiles and the bands all call it from NumPy.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from dqme._closure import Closure
from dqme._compile import Effort, effort_by_size, kernel_with
from dqme._struct import Struct
from dqme.fitting.jacobian import differentiate, has_gaps
from dqme.fitting.layout import Layout

# Past this many held numbers, their idle columns cost more than a program without them.
_MOST_IDLE_COLUMNS = 16


class Model(Struct):
    """The model at given points. `function` is the result of `Closure.traced`."""

    function: Closure
    layout: Layout
    x: PyTree

    def __call__(self, point: Array) -> PyTree:
        return self.function.call(self.layout.at(point), self.x)

    def linearised(self, point: Array) -> tuple[PyTree, PyTree]:
        """Return the values, and their slopes along a last axis."""
        return differentiate(self, point)


class HostModel:
    """A `Model` that takes and returns NumPy arrays."""

    def __init__(self, model: Model):
        self._layout, self._own, self._whole = model.layout, jax.tree.flatten(model), None
        if 0 < len(model.layout.held) <= _MOST_IDLE_COLUMNS:
            self._whole = jax.tree.flatten(
                dataclasses.replace(model, layout=model.layout.all_free())
            )

    def __call__(self, point: Array) -> PyTree:
        return self.linearised(point)[0]

    def linearised(self, point: Array) -> tuple[PyTree, PyTree]:
        """Return the values, and their slopes along a last axis."""
        if self._whole:
            # The model may have no derivative in a number that is held: it then raises, or a NaN
            # spreads to every column. Any other error comes again below.
            try:
                values, slopes = _fetch(*self._whole, self._layout.filled(point))
                slopes = jax.tree.map(lambda columns: columns[..., self._layout.free], slopes)
                if not has_gaps(values, slopes):
                    return values, slopes
            except (TypeError, ValueError, RuntimeError):
                pass
            self._whole = None
        return _fetch(*self._own, point)


# Not the least effort: a search calls it often, and it may hold loops of any length.
@kernel_with(functools.partial(effort_by_size, small=Effort.LIGHT))
def linearised_model(leaves: list[Array], structure: Any, point: Array) -> tuple[PyTree, PyTree]:
    """The one program of a model, which is flattened once for all the steps."""
    return structure.unflatten(leaves).linearised(point)


def _fetch(leaves: list[Array], structure: Any, point: Array) -> tuple[PyTree, PyTree]:
    return jax.tree.map(np.asarray, linearised_model(leaves, structure, point))
