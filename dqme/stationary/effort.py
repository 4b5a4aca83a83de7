"""How much a plain call for a stationary quantity spends on compilation, and to avoid it."""

from dqme._compile import Effort, effort_for
from dqme.prepare import Equation
from dqme.stationary.direct import Direct
from dqme.stationary.method import StationaryMethod

# Up to this many numbers in all the solutions, a dense method loses nothing by light compilation.
_FEW_SOLUTIONS = 2**16


def stationary_effort(equation: Equation, method: StationaryMethod, points: int = 1) -> Effort:
    """Return the effort for a solve at so many frequencies or values."""
    size = equation.real_size
    if not isinstance(method, Direct):
        return effort_for(size)
    return (
        effort_for(size, size * (size + 4 * points))
        if size * points <= _FEW_SOLUTIONS
        else Effort.FULL
    )


def point_cost(equation: Equation, method: StationaryMethod) -> float:
    """Return roughly the nanoseconds that one more frequency or value takes."""
    size = equation.real_size
    return 100 + size**2 / 2 if isinstance(method, Direct) else 20_000.0 * size
