"""What `evolve` asks of a method."""

import abc
from typing import NamedTuple, NoReturn

from jaxtyping import Array, ArrayLike

from dqme._failure import Status
from dqme._printing import Printable
from dqme.dynamics.grid import TimeGrid
from dqme.generators.base import Generator


class Orbit(NamedTuple):
    """A block of k columns followed in time."""

    saved: Array
    """`rows @ x` at each time, shape (times, rows, k); without rows, x itself."""
    final: Array
    """x at the last time, shape (n, k)."""
    status: ArrayLike = Status.SUCCESS


class Method(Printable):
    """An algorithm for propagation in time."""

    def check(self, generator: Generator) -> None:
        """Raise `ValueError`, naming a method that does apply, if this one does not."""
        if not generator.is_linear:
            self.refuse("a linear generator", "methods.ODE()")

    def needs_matrix(self, generator: Generator) -> bool:
        """Return whether it builds the generator's matrix however large that is."""
        return True

    def refuse(self, needs: str, instead: str) -> NoReturn:
        """Say what this method needs, and what to use instead."""
        raise ValueError(
            f"methods.{type(self).__name__} needs {needs}. Use {instead}, or the default."
        )

    @abc.abstractmethod
    def propagate(
        self, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Orbit:
        """Follow the coordinates `x`, shape (n, k), from `grid.start` through `grid.times`.

        `x` and `rows` are real if the generator is, and complex otherwise.
        """


class StepwiseMethod(Method):
    """A method for generators that are constant between the edges of their signals."""

    def check(self, generator: Generator) -> None:
        super().check(generator)
        if not generator.is_stepwise:
            needs = "a constant or piecewise-constant generator, and this one has a smooth signal"
            self.refuse(needs, "methods.ODE() or methods.Magnus(steps)")
