"""Named parameters, numbers or arrays, seen as one vector of the free numbers."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from dqme._struct import Struct
from dqme.linalg.backend import backend


class Layout(Struct):
    """Where each number of each parameter is.

    Attributes:
        fixed: The values of the parameters that have a number held.
        held: The positions of those numbers among them all.
    """

    fixed: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    held: tuple[int, ...] = eqx.field(static=True)

    @property
    def owners(self) -> list[str]:
        """For every number, free or fixed, the name that it belongs to."""
        sizes = map(math.prod, self.shapes)
        return [name for name, size in zip(self.names, sizes, strict=True) for _ in range(size)]

    @property
    def labels(self) -> list[str]:
        """For every number, its name and its index if it is in an array."""
        return [
            f"{name}{list(index) if index else ''}"
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def free(self) -> np.ndarray:
        """The positions of the free numbers among them all."""
        every = np.arange(sum(map(math.prod, self.shapes)))
        return np.delete(every, self.held) if self.held else every

    @property
    def is_free(self) -> dict[str, Any]:
        """A mask of the free numbers of each parameter."""
        mask: Any = np.ones(sum(map(math.prod, self.shapes)), bool)
        mask[list(self.held)] = False
        return self.split(mask)

    def all_free(self) -> "Layout":
        """Return the layout with nothing held."""
        return Layout({}, self.names, self.shapes, ())

    def spread(self, vector: Array, fill: Any = 0) -> Array:
        """Return an entry for every number from those for the free ones, along the first axis."""
        if not self.held:
            return vector
        xp, free = backend(vector), self.free
        places = np.full(len(free) + len(self.held), len(free))
        places[free] = np.arange(len(free))
        return xp.concatenate([vector, xp.full_like(vector[:1], fill)])[places]

    def spread_matrix(self, matrix: Array) -> Array:
        """Do the same along both axes, with zeros."""
        return self.spread(self.spread(matrix).T).T

    def split(self, vector: Array) -> dict[str, Array]:
        """Return the parts of a vector of all the numbers, by name."""
        parts, end = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            start, end = end, end + math.prod(shape)
            parts[name] = vector[start:end].reshape(shape)
        return parts

    def at(self, point: Array) -> dict[str, Array]:
        """Return what the model takes: the free numbers at `point`, and the held ones."""
        values = self.split(self.spread(point))
        for name, held in self.fixed.items():
            # One that is held whole stays as it is, and so has no tangent, not even a zero.
            where, free = backend(point, held).where, self.is_free[name]
            values[name] = where(free, values[name], held) if free.any() else held
        return values

    def filled(self, point: Array) -> Array:
        """Return the vector of all the numbers."""
        return backend(point).concatenate([part.reshape(-1) for part in self.at(point).values()])
