"""Propagation by the action of the exponential."""

from jaxtyping import Array

from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.linear_map import linear_map
from dqme.dynamics.method import Orbit, StepwiseMethod
from dqme.dynamics.segments import Segment, march
from dqme.generators.base import Generator

# Up to this many coordinates, a product with the matrix is faster than the generator's action.
DENSE_SIZE = 400


class Taylor(StepwiseMethod):
    """The exponential's Taylor series, applied to the state: the fast path for pulses.

    It is exact to rounding, and never forms the exponential of a short slice. Up to 20 levels it
    multiplies by the Liouvillian, and crosses a long wait by squaring. Past that it needs no
    matrix, and its cost is proportional to the time span.
    """

    def needs_matrix(self, generator: Generator) -> bool:
        return False

    def propagate(
        self, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Orbit:
        dense = generator.space.size <= DENSE_SIZE

        def cross(segment: Segment, x: Array) -> tuple[Array, Array]:
            return linear_map(segment.generator, segment.middle, dense).advance(segment.length, x)

        return march(generator, x, grid, rows, cross, dense=dense)
