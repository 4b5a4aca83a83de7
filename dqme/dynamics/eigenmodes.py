"""Propagation by an expansion in eigenmodes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._failure import Status
from dqme._precision import epsilon
from dqme._rules import filter_custom_jvp
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.method import Method, Solution
from dqme.linalg.basics import one_norm
from dqme.linalg.eigenproblems.eig import decompose
from dqme.linalg.exponentials.semigroup import ragged_solution
from dqme.linalg.exponentials.squaring import Projection
from dqme.prepare import Equation


class Eigenmodes(Method):
    """A sum of decaying modes, from one eigendecomposition of a constant generator.

    It refuses at an exceptional point, where the modes are no basis.
    """

    def check(self, equation: Equation) -> None:
        super().check(equation)
        if not equation.is_constant:
            instead = "methods.Taylor()" if equation.is_affine else "methods.ODE()"
            self.refuse("a constant equation, and this one is driven", instead)

    def propagate(
        self, equation: Equation, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Solution:
        matrix, elapsed = equation.coordinate_matrix(), grid.times - grid.start
        project = equation.projection()
        states, sound = _expand(project, matrix, x, elapsed)
        status = jnp.where(sound | ~jnp.isfinite(matrix).all(), Status.SUCCESS, Status.DEFECTIVE)
        return Solution(states if rows is None else rows @ states, states[-1], status)


@filter_custom_jvp
@full_precision
def _expand(project: Projection, matrix: Array, x: Array, times: Array) -> tuple[Array, Array]:
    values, right, left = modes = decompose(matrix)
    # A rate of pure rounding would make a conserved quantity drift over a long time.
    noise = 16 * epsilon() * one_norm(matrix)
    rates, frequencies = (jnp.where(jnp.abs(v) <= noise, 0, v) for v in (values.real, values.imag))
    states = right @ (jnp.exp(times[:, None] * (rates + 1j * frequencies))[..., None] * (left @ x))
    return states if jnp.iscomplexobj(x) else states.real, modes.is_sound()


@_expand.def_jvp
@full_precision
def _expand_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Modes have no derivative where eigenvalues repeat, as they often do. The exponential has.
    def by_exponential(project: Projection, matrix: Array, x: Array, times: Array) -> Array:
        return ragged_solution(matrix, x, times, None, project)[0]

    return _expand(*primals), (eqx.filter_jvp(by_exponential, primals, tangents)[1], None)
