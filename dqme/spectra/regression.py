"""The quantum regression theorem, at delays in any order."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dqme._checks import as_grid
from dqme._failure import is_traced
from dqme.dynamics.driver import follow
from dqme.dynamics.grid import TimeGrid, time_grid
from dqme.dynamics.method import Method
from dqme.generators.base import Generator


class Delays(eqx.Module):
    """Delays in any order and of either sign, as a grid of their sizes."""

    grid: TimeGrid
    position: Array
    negative: Array
    two_sided: bool = eqx.field(static=True)


def as_delays(value: Any) -> Delays:
    delays = as_grid(value, "delays")
    xp: Any = jnp if is_traced(delays) else np
    sizes = xp.where(delays < 0, -delays, delays)
    order = xp.argsort(sizes)
    two_sided = is_traced(delays) or bool(np.any(delays < 0))
    return Delays(time_grid(sizes[order], 0), xp.argsort(order), delays < 0, two_sided)


def regress(
    generator: Generator, observables: list, operands: list, delays: Delays, method: Method
) -> tuple[Array, ArrayLike]:
    """Return Tr[observable Λ(|delay|) operand], shape (delays, observables, operands)."""
    space = generator.space
    x, rows = space.encode(jnp.stack(operands)).T, space.rows(jnp.stack(observables))
    saved, _, status = follow(method, generator, x, delays.grid, rows)
    return saved[delays.position], status
