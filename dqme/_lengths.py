"""Lengths rounded up to a few sizes, so that a plain call can reuse a program for another."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from dqme._compile import is_plain

# Spare entries are free while they take fewer nanoseconds than the first, and never worth more
# than the second, beside which a compilation is no longer long.
_FREE_TIME = 2**17
_MOST_TIME = 2**28
_LARGEST_FREE_STEP = 64
# A larger result is cut on its device, at the price of compiling that.
_HOST_NUMBERS = 2**22


def rounded(count: int, cost: float) -> int:
    """Return how many entries of `cost` nanoseconds each to compute, where `count` are wanted.

    There are four sizes to an octave, or fewer where that costs nothing. Under a transformation
    the caller's own program has the length in it anyway.
    """
    if count < 2 or not is_plain():
        return count
    step = min(max(count / 4, min(_FREE_TIME / cost, _LARGEST_FREE_STEP)), _MOST_TIME / cost)
    step = 2 ** int(math.log2(max(step, 1)))
    return -(-count // step) * step


def rounded_points(count: int, cost: float) -> int:
    """Do the same for a grid, whose intervals count, so that 80 and 81 points are alike."""
    return count if count <= 2 else rounded(count - 1, cost) + 1


def padded(values: Any, length: int) -> Any:
    """Return a concrete vector with its last entry repeated up to `length`."""
    spare = length - len(values)
    return np.concatenate([values, np.full(spare, values[-1])]) if spare else values


def trimmed(tree: Any, length: int, axis: int = 0) -> Any:
    """Return each array without its spare entries."""

    def trim(array: Array) -> Array:
        if array.shape[axis] == length:
            return array
        index = (*[slice(None)] * (axis % array.ndim), slice(length))
        on_host = array.size <= _HOST_NUMBERS
        return jax.device_put(np.asarray(array)[index]) if on_host else array[index]

    return jax.tree.map(trim, tree)


def taken(tree: Any, indices: np.ndarray, axis: int = 0) -> Any:
    """Return these entries of each array, in NumPy, which compiles nothing for a new length."""
    return jax.tree.map(lambda array: np.asarray(array).take(indices, axis), tree)


def joined(trees: list[Any], axis: int = 0) -> Any:
    """Concatenate the like arrays of pytrees, in NumPy."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *trees)
