"""The count of the points that failed."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dqme.sweeps.grid import Grid
from dqme.sweeps.point import label, path_name


class SweepWarning(RuntimeWarning):
    """Some points of a sweep failed, and hold NaN. The message counts them and gives the first."""


def describe_failures(grid: Grid, result: PyTree) -> str | None:
    """Say how many points have a NaN in their result, if any do."""
    failed, first, where = np.zeros(grid.size, bool), grid.size, ""
    for path, here in _failures(result, grid.shape):
        failed |= here
        if here[:first].any():
            first, where = int(here.argmax()), label(path_name(path))
    if not failed.any():
        return None
    return (
        f"{failed.sum()} of {grid.size} points failed and hold NaN, first in {where} at "
        f"{grid.describe(first)}. Call the function there yourself: outside a sweep, a solve "
        "that fails raises an error with the cause."
    )


def _failures(result: PyTree, shape: tuple[int, ...]) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each part of the result's path, and the points at which that part failed."""
    parts = jax.tree.leaves_with_path(result, lambda node: _succeeded(node, shape) is not None)
    for path, part in parts:
        failed = np.zeros(shape, bool)
        for leaf in jax.tree.leaves(part):
            if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact):
                failed |= np.isnan(leaf).any(axis=tuple(range(len(shape), leaf.ndim)))
        # A result that reports success may pad with NaN, as a record of quantum jumps does.
        if (succeeded := _succeeded(part, shape)) is not None:
            failed &= ~succeeded
        yield path, failed.ravel()


def _succeeded(node: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return where a result object says that it succeeded, or None for anything else."""
    if not isinstance(node, eqx.Module):
        return None
    if eqx.is_array(status := getattr(node, "status", None)):
        flags = np.asarray(status) == 0
    elif eqx.is_array(converged := getattr(node, "converged", None)):
        flags = np.asarray(converged, bool)
    else:
        return None
    return flags.all(axis=tuple(range(len(shape), flags.ndim)))
