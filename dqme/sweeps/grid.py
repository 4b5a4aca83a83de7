"""The outer product of named axes, whose points are found by their index."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dqme._checks import as_array
from dqme._failure import is_traced


class Grid:
    """Points are numbered in C order: the last axis varies fastest."""

    def __init__(self, grid: Any):
        if not isinstance(grid, Mapping) or not grid:
            found = "empty" if isinstance(grid, Mapping) else f"a {type(grid).__name__}"
            raise ValueError(
                f"grid is {found}, but must be a dict from the function's argument names to "
                "their values, such as {'detuning': np.linspace(-1, 1, 101)}."
            )
        self.names = tuple(grid)
        self.axes = tuple(_as_axis(name, values) for name, values in grid.items())
        self.shape = tuple(len(axis) for axis in self.axes)
        self.size = math.prod(self.shape)

    def points(self, indices: np.ndarray) -> list[np.ndarray]:
        """Return each axis's values at these points of a concrete grid."""
        positions = np.unravel_index(indices, self.shape)
        return [axis[position] for axis, position in zip(self.axes, positions, strict=True)]

    def describe(self, index: int) -> str:
        """Return a point as the arguments that reproduce it."""
        pairs = zip(self.names, self.points(np.array([index])), strict=True)
        return ", ".join(f"{name}={values.item()!r}" for name, values in pairs)


def _as_axis(name: Any, values: Any) -> Any:
    if not isinstance(name, str):
        raise ValueError(f"grid has the key {name!r}, but its keys must be argument names.")
    label = f"grid[{name!r}]"
    if isinstance(values, jax.Array) and jnp.issubdtype(values.dtype, jax.dtypes.prng_key):
        raise ValueError(
            f"{label} holds random keys, but must hold numbers. Sweep over integer seeds, and "
            "call jax.random.key(seed) in the function."
        )
    axis = as_array(values, label)
    if axis.ndim != 1 or axis.size == 0:
        remedy = " Fix a single value with functools.partial." if axis.ndim == 0 else ""
        raise ValueError(
            f"{label} has shape {axis.shape}, but must be one-dimensional and not empty.{remedy}"
        )
    # Integers stay integers, so that they can be seeds and indices.
    given: Any = jnp.asarray(values) if is_traced(axis) else np.asarray(values)
    if given.dtype.kind not in "biu":
        return axis
    whole = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
    if not is_traced(whole) and np.any(whole != given):
        raise ValueError(f"{label} holds integers too large for {whole.dtype}. Pass floats.")
    return whole
