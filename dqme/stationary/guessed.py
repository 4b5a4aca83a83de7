"""Elimination where a guess at the stored entries holds, and an iteration where it does not."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme.linalg.loops import batch_any
from dqme.prepare import Equation
from dqme.stationary.elimination import Elimination
from dqme.stationary.krylov import KrylovStationary
from dqme.stationary.method import ResolventMethod


class EliminationOrKrylov(ResolventMethod):
    """The method for `GuessedEntries`. It chooses once for a whole batch."""

    def needs_matrix(self, equation: Equation) -> bool:
        return False

    def stationary(self, equation: Equation, initial: Array | None) -> tuple[Array, Array]:
        return _either(lambda method: method.stationary(equation, initial), equation)

    def error(self, equation: Equation, steady: Array) -> Array:
        return _either(lambda method: method.error(equation, steady), equation)

    def transfer(
        self, equation: Equation, steady: Array, rows: Array, columns: Array, z: Array
    ) -> tuple[Array, Array]:
        return _either(lambda method: method.transfer(equation, steady, rows, columns, z), equation)


def _either(solve: Any, equation: Any) -> Any:
    wrong = batch_any(jnp.isnan(equation.entries.values).any())
    return jax.lax.cond(wrong, lambda: solve(KrylovStationary()), lambda: solve(Elimination()))
