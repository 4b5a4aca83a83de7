"""Propagation by an expansion in eigenmodes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._compile import full_precision
from dqme._failure import Status
from dqme._precision import epsilon
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.method import Method, Orbit
from dqme.generators.base import Generator
from dqme.linalg.basics import one_norm
from dqme.linalg.eigenproblems.eig import decompose
from dqme.linalg.exponentials.semigroup import ragged_orbit
from dqme.linalg.exponentials.squaring import Restore, restore_nothing


class Eigenmodes(Method):
    """A sum of decaying modes, from one eigendecomposition of a constant generator.

    It refuses at an exceptional point, where the modes are no basis.
    """

    def check(self, generator: Generator) -> None:
        super().check(generator)
        if not generator.is_constant:
            instead = "methods.Taylor()" if generator.is_stepwise else "methods.ODE()"
            self.refuse("a constant generator, and this one is driven", instead)

    def propagate(
        self, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Orbit:
        matrix, elapsed = generator.coordinate_matrix(), grid.times - grid.start
        restore = generator.space.restore if generator.is_conservative else restore_nothing
        states, sound = _expand(restore, matrix, x, elapsed)
        status = jnp.where(sound | ~jnp.isfinite(matrix).all(), Status.SUCCESS, Status.DEFECTIVE)
        return Orbit(states if rows is None else rows @ states, states[-1], status)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def _expand(restore: Restore, matrix: Array, x: Array, times: Array) -> tuple[Array, Array]:
    values, right, left = modes = decompose(matrix)
    # A rate of pure rounding would make a conserved quantity drift over a long time.
    noise = 16 * epsilon() * one_norm(matrix)
    rates, frequencies = (jnp.where(jnp.abs(v) <= noise, 0, v) for v in (values.real, values.imag))
    states = right @ (jnp.exp(times[:, None] * (rates + 1j * frequencies))[..., None] * (left @ x))
    return states if jnp.iscomplexobj(x) else states.real, modes.is_sound()


@_expand.defjvp
@full_precision
def _expand_jvp(restore: Restore, primals: tuple, tangents: tuple) -> tuple:
    # Modes have no derivative where eigenvalues repeat, as they often do. The exponential has.
    states, sound = _expand(restore, *primals)
    _, change = jax.jvp(lambda a, x, t: ragged_orbit(a, x, t, None, restore)[0], primals, tangents)
    return (states, sound), (change, np.zeros((), jax.dtypes.float0))
