"""The default method, by the work that each would take."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import kernel
from dqme._failure import is_traced
from dqme._limits import fits
from dqme.dynamics.expm import Expm
from dqme.dynamics.floquet import Floquet
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.method import Method, Solution, exponential_cost, product_cost, series_cost
from dqme.dynamics.ode import Adaptive
from dqme.dynamics.taylor import Taylor
from dqme.linalg.basics import magnitude, probes
from dqme.linalg.loops import batch_any
from dqme.prepare import Equation

# Up to this many coordinates the exponential costs too little for a choice to pay.
_SMALL_SIZE = 40
_LARGEST_EXPONENTIAL = 4096


class Cheapest(Method):
    """`Expm` or `Taylor`, whichever takes less work once the traced numbers are known."""

    def propagate(
        self, equation: Equation, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Solution:
        def run(method: Method) -> Solution:
            saved, final, status, steps = method.propagate(equation, x, grid, rows)
            return Solution(saved, final, jnp.int32(status), jnp.int32(steps))

        # Reverse mode would otherwise clear room for the squarings even when they are not run.
        by_exponential = jax.checkpoint(lambda: run(Expm()))
        pays = batch_any(_exponential_pays(equation, grid, x.shape[1]))
        return jax.lax.cond(pays, by_exponential, lambda: run(Taylor(leaps=False)))


def default_method(equation: Equation, grid: TimeGrid, columns: int, max_bytes: float) -> Method:
    """Return the quickest method for so many columns."""
    size = equation.size
    has_matrix = size <= _LARGEST_EXPONENTIAL and fits((size, size), max_bytes)
    if equation.is_constant and has_matrix:
        if size <= max(_SMALL_SIZE, 2 * columns):
            return Expm()
        pays = None if is_traced(equation, grid) else _exponential_pays(equation, grid, columns)
        return (
            Cheapest()
            if pays is None or is_traced(pays)
            else Expm()
            if pays
            else Taylor(leaps=False)
        )
    if equation.period is not None and has_matrix and _powers_pay(equation, grid, columns):
        return Floquet(equation.period)
    return Taylor() if equation.is_affine else Adaptive()


@kernel
def _exponential_pays(equation: Equation, grid: TimeGrid, columns: int) -> Array:
    operators = jax.lax.stop_gradient(equation).ready().at(0.0)

    def stretch(x: Array, _: None) -> tuple[Array, Array]:
        x = operators([x])
        size = magnitude(x).max()
        return x / jnp.where(size > 0, size, 1), size

    sizes = jax.lax.scan(stretch, jnp.asarray(probes(equation.real_size)), length=8)[1]
    radians = jnp.sqrt(sizes[-1]) * jnp.sqrt(sizes[-2]) * (grid.times[-1] - grid.start)
    # Equal steps take one product with the states for each time, and others one for each doubling.
    products = len(grid.times) * columns * (3 if grid.uniform else jnp.log2(2 + radians))
    saving = jnp.minimum(products / equation.size, 6 if grid.uniform else jnp.inf)
    by_exponential = exponential_cost(equation, radians) + saving * product_cost(equation)
    return by_exponential < series_cost(equation, radians, columns)


def _powers_pay(equation: Equation, grid: TimeGrid, columns: int) -> bool:
    """Return whether it is quicker to find the propagator of one period, which takes two."""
    if is_traced(grid, period := equation.period) or period is None:
        return not equation.is_affine
    periods = (grid.times[-1] - grid.start) / period
    whole = 3 * series_cost(equation, 10, equation.size) + 30 * product_cost(equation)
    whole += len(grid.times) * 3 * (product_cost(equation) + 10 * equation.real_size**2)
    return bool(whole < periods * (20_000 + series_cost(equation, 10, columns)))
