"""The default for a constant generator of middling size."""

from collections.abc import Callable

import jax
from jaxtyping import Array

from dqme.dynamics.expm import Expm
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.krylov import KrylovPropagation
from dqme.dynamics.method import Orbit, StepwiseMethod
from dqme.generators.base import Generator
from dqme.linalg.loops import batch_any


class Cheapest(StepwiseMethod):
    """Krylov spaces, whose cost grows with the time span, until the exponential costs less."""

    def propagate(
        self, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Orbit:
        n, columns = x.shape
        radians = generator.norm_bound(grid.start) * (grid.times[-1] - grid.start)

        def run(method: StepwiseMethod) -> Callable[[], Orbit]:
            # Reverse mode would otherwise keep room for what both branches store.
            return jax.checkpoint(lambda: method.propagate(generator, x, grid, rows))

        # The exponential takes about 20 n³ operations, and a radian about 4000 n.
        long = batch_any(radians * columns > n * n / 200)
        return jax.lax.cond(long, run(Expm()), run(KrylovPropagation()))
