"""The compiled program for one batch."""

import functools
import hashlib
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array

from dqme._tracing import Traced, content
from dqme.sweeps.devices import Devices, on_each_device
from dqme.sweeps.grid import Grid
from dqme.sweeps.point import PointFunction


class BatchProgram:
    """Evaluates up to `size` points of a concrete grid. It compiles on first use."""

    def __init__(self, function: PointFunction, grid: Grid, devices: Devices, size: int):
        self.size, self._grid, self._devices = size, grid, devices
        self._function = jax.tree.map(lambda x: devices.place(x, devices.whole), function.traced)
        self._batch = _batch(devices.split, devices.whole if devices.distributed else devices.split)

    def __call__(self, indices: np.ndarray) -> list[np.ndarray]:
        """Return each leaf of the result, with one row for each of these points."""
        devices = self._devices
        # Repeating a real point keeps one shape, and cannot lead a solver astray as zeros might.
        padded = indices[np.minimum(np.arange(self.size), len(indices) - 1)]
        points = [devices.place(values, devices.split) for values in self._grid.points(padded)]
        return [np.asarray(rows)[: len(indices)] for rows in self._batch(self._function, points)]


@functools.cache
def _batch(
    split: NamedSharding | None, output: NamedSharding | None
) -> Callable[[Traced, list[Array]], list[Array]]:
    def sweep_batch(function: Traced, points: list[Array]) -> list[Array]:
        return jax.vmap(function)(*points)

    return jax.jit(on_each_device(sweep_batch, split), out_shardings=output)


def fingerprint(function: PointFunction) -> str | None:
    """Return a hash that only the same computation shares, in any process, if there is one."""
    # Unused arguments are kept, so that the text says which argument is which.
    call = jax.jit(lambda traced, point: traced(*point), keep_unused=True)
    text = call.lower(function.traced, function.arguments).as_text()
    if "callback" in text or "jax.const" in text:  # whose code or values the text leaves out
        return None
    total = hashlib.sha256(text.encode())
    for number in jax.tree.leaves(function.traced):
        total.update(content(number)[-1])
    return total.hexdigest()
