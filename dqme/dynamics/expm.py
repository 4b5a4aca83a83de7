"""Propagation by the matrix exponential."""

from jaxtyping import Array

from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.linear_map import MatrixMap, limit_status
from dqme.dynamics.method import Orbit, StepwiseMethod
from dqme.dynamics.segments import Segment, march
from dqme.generators.base import Generator
from dqme.linalg.basics import matmul, one_norm
from dqme.linalg.exponentials.semigroup import ragged_orbit, uniform_orbit
from dqme.linalg.exponentials.squaring import LARGEST_NORM, expm1


class Expm(StepwiseMethod):
    """One exponential of the generator's matrix, and the semigroup law for every saved time.

    It is exact to rounding on any grid, and its cost grows only with the logarithm of the time
    span, so stiffness does not matter. A concrete, equally spaced grid is the fastest. A
    piecewise-constant generator takes one exponential for each piece.
    """

    def propagate(
        self, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Orbit:
        if not generator.is_constant:
            return march(generator, x, grid, rows, _cross, dense=True)
        matrix = generator.coordinate_matrix()
        restore = generator.restorer(matrix)
        times, count = grid.times, len(grid.times)
        too_long = one_norm(matrix) * (times[-1] - grid.start) >= LARGEST_NORM
        status = limit_status(too_long)
        if not grid.uniform:
            return Orbit(*ragged_orbit(matrix, x, times - grid.start, rows, restore), status)
        if grid.t0 is not None:
            x = x + matmul(expm1(matrix * (times[0] - grid.t0), restore), x)
        if count == 1:
            return Orbit((x if rows is None else matmul(rows, x))[None], x, status)
        increment = expm1(matrix * ((times[-1] - times[0]) / (count - 1)), restore)
        return Orbit(*uniform_orbit(increment, x, count, rows, restore), status)


def _cross(segment: Segment, x: Array) -> tuple[Array, Array]:
    return MatrixMap(segment.generator, segment.middle).wait(segment.length, x)
