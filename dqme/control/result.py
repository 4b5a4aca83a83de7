"""What the optimisation of a pulse returns."""

import enum
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dqme._failure import Status, is_traced
from dqme._printing import describe


class Outcome(enum.IntEnum):
    """How an optimisation ended. The names that `dqme.Status` has too compare equal to it."""

    SUCCESS = Status.SUCCESS
    INVALID_INPUT = Status.INVALID_INPUT
    NOT_FINITE = Status.NOT_FINITE
    STEP_LIMIT = Status.STEP_LIMIT
    INTERRUPTED = -1
    ABOVE_TARGET = -2


_MESSAGES = {
    Outcome.SUCCESS: "Converged.",
    Outcome.INVALID_INPUT: (
        "Did not start: initial is outside its bounds, or the loss or its gradient is not "
        "finite there."
    ),
    Outcome.NOT_FINITE: (
        "Did not converge: the loss or its gradient turned NaN or infinite. "
        "Set bounds that keep the model valid, or lower the learning rate."
    ),
    Outcome.STEP_LIMIT: "Did not converge within max_steps. To go on, start again from .params.",
    Outcome.INTERRUPTED: "Did not converge: interrupted. To go on, start again from .params.",
    Outcome.ABOVE_TARGET: (
        "Did not converge: the loss stopped falling above the target. "
        "Try another start, wider bounds or a longer pulse."
    ),
}


class PulseResult(eqx.Module):
    """The outcome of `optimize_pulse`. Under `vmap` every array gains an axis.

    Attributes:
        params: The best parameters that were tried, however the optimisation ended.
        loss: The loss at `params`.
        history: The lowest loss so far, at the start and after each step. Under `jit` or
            `vmap` it has `max_steps + 1` entries, and repeats `loss` after the last step.
        steps: How many steps were taken.
        status: A `PulseResult.Status`: `SUCCESS`, `STEP_LIMIT`, `ABOVE_TARGET`, `NOT_FINITE`,
            `INTERRUPTED`, or under `jit` and `vmap` also `INVALID_INPUT`.

    >>> print(dqme.optimize_pulse(lambda x: 1 + x**2, 2.0, max_steps=0))
    Loss 5 after 0 steps, from 5.
    params = 2
    Did not converge within max_steps. To go on, start again from .params.
    """

    Status: ClassVar[type[Outcome]] = Outcome

    params: PyTree
    loss: Float[Array, ""]
    history: Float[Array, " entries"]
    steps: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the loss reached the target or, where none was given, stopped falling."""
        return self.status == Outcome.SUCCESS

    def __repr__(self) -> str:
        if is_traced(self.status, self.loss) or not eqx.is_array(self.status):
            return "PulseResult(...)"
        if self.status.ndim:
            return (
                f"PulseResult: a batch of shape {self.status.shape}, in which "
                f"{np.count_nonzero(self.converged)} converged"
            )
        return (
            f"Loss {self.loss:.6g} after {self.steps} steps, from {self.history[0]:.6g}.\n"
            f"params = {describe(self.params)}\n" + _MESSAGES[Outcome(int(self.status))]
        )
