"""The compiled program for one batch."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dqme.sweeps.devices import Devices
from dqme.sweeps.grid import Grid
from dqme.sweeps.point import PointFunction

# Keyed by what a program computes. Keyed by the function, as `jit` is, it would go on using the
# old value of a variable that the function reads, and would compile each new lambda.
_COMPILED: dict[tuple, Any] = {}
_KEPT = 16


class BatchProgram:
    """Evaluates up to `size` points of a concrete grid. It compiles on first use."""

    def __init__(self, function: PointFunction, grid: Grid, devices: Devices, size: int):
        self.size = size
        self._function, self._grid, self._devices = function, grid, devices
        self._consts = [devices.place(const, devices.whole) for const in function.jaxpr.consts]
        self._compiled: Any = None

    def __call__(self, indices: np.ndarray) -> list[np.ndarray]:
        """Return each leaf of the result, with one row for each of these points."""
        devices = self._devices
        # Repeating a real point keeps one shape, and cannot lead a solver astray as zeros might.
        padded = indices[np.minimum(np.arange(self.size), len(indices) - 1)]
        points = [devices.place(values, devices.split) for values in self._grid.points(padded)]
        if self._compiled is None:
            self._compiled = self._compile(points)
        return [np.asarray(rows)[: len(indices)] for rows in self._compiled(self._consts, points)]

    def _compile(self, points: list[Any]) -> Any:
        def sweep_batch(consts: list[Any], points: list[Any]) -> list[Any]:
            return jax.vmap(lambda *point: self._function.replay(consts, *point))(*points)

        devices = self._devices
        output = devices.whole if devices.distributed else devices.split
        # Unused arguments are kept, so that the text says which argument is which.
        batch = jax.jit(sweep_batch, out_shardings=output, keep_unused=True)
        lowered = batch.lower(self._consts, points)
        if (digest := _digest(lowered)) is None:
            return lowered.compile()
        inputs = tuple((x.sharding, jax.typeof(x)) for x in (*self._consts, *points))
        key = (digest, len(points), inputs)
        _COMPILED[key] = compiled = _COMPILED.pop(key, None) or lowered.compile()
        if len(_COMPILED) > _KEPT:
            del _COMPILED[next(iter(_COMPILED))]
        return compiled


def fingerprint(function: PointFunction) -> str | None:
    """Return a hash that only the same computation shares, or None if that cannot be known."""
    consts = list(function.jaxpr.consts)
    lowered = jax.jit(function.replay, keep_unused=True).lower(consts, *function.arguments)
    if (digest := _digest(lowered)) is None:
        return None
    total = hashlib.sha256(digest)
    for const in consts:
        is_key = jnp.issubdtype(const.dtype, jax.dtypes.prng_key)
        total.update(np.asarray(jax.random.key_data(const) if is_key else const).tobytes())
    return total.hexdigest()


def _digest(lowered: Any) -> bytes | None:
    """Hash a program, unless its text leaves out Python callbacks or the values of constants."""
    text = lowered.as_text()
    if "callback" in text or "jax.const" in text:
        return None
    return hashlib.sha256(text.encode()).digest()
