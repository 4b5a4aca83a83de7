"""What `evolve` asks of a method."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike

from dqme._failure import Status
from dqme.dynamics.grid import TimeGrid
from dqme.generators.base import Generator


class Orbit(NamedTuple):
    """A block of k columns followed in time."""

    saved: Array
    """`rows @ x` at each time, shape (times, rows, k); without rows, x itself."""
    final: Array
    """x at the last time, shape (n, k)."""
    status: ArrayLike = Status.SUCCESS


class Method(eqx.Module):
    """An algorithm for propagation in time."""

    @abc.abstractmethod
    def propagate(
        self, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Orbit:
        """Follow the coordinates `x`, shape (n, k), from `grid.start` through `grid.times`.

        `x` and `rows` are real if the generator is, and complex otherwise.
        """
