"""A sweep under a JAX transformation: one scan over the batches."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._tracing import Traced
from dqme.sweeps.devices import Devices, on_each_device
from dqme.sweeps.grid import Grid
from dqme.sweeps.point import PointFunction


def run_traced(function: PointFunction, grid: Grid, devices: Devices, size: int) -> list[Array]:
    """Return each leaf of the result, with one row for each point."""
    count = math.ceil(grid.size / size)

    def batches(shared: tuple[Traced, list[Array]], offsets: Array) -> list[Array]:
        # Reverse mode computes each batch again, and so stores the intermediate values of only one.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def batch(start: Array) -> list[Array]:
            at_point, axes = shared
            positions = jnp.unravel_index(jnp.minimum(start + offsets, grid.size - 1), grid.shape)
            return jax.vmap(at_point)(*(axis[i] for axis, i in zip(axes, positions, strict=True)))

        return jax.lax.map(batch, size * jnp.arange(count))

    @jax.jit
    def scan() -> list[Array]:
        shared = function.traced, list(map(jnp.asarray, grid.axes))
        stacks = on_each_device(batches, devices.split, axis=1)(shared, jnp.arange(size))
        if devices.whole is not None:
            stacks = jax.lax.with_sharding_constraint(stacks, devices.whole)
        columns = [stack.reshape(count * size, *stack.shape[2:]) for stack in stacks]
        return [
            _drop_padding(rows, grid.size)
            if jnp.issubdtype(rows.dtype, jnp.inexact)
            else rows[: grid.size]
            for rows in columns
        ]

    return scan()


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _drop_padding(rows: Array, count: int) -> Array:
    """Return the first `count` rows. The rest are copies of the last of those."""
    return rows[:count]


@_drop_padding.defjvp
def _(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The copies share the last point's cotangent. With none, they would multiply an infinite
    # slope by zero and turn it into NaN.
    (rows,), (slopes,) = primals, tangents
    last = slopes[count - 1 :].mean(axis=0, keepdims=True)
    return _drop_padding(rows, count), jnp.concatenate([slopes[: count - 1], last])
