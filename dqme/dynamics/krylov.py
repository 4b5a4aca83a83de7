"""Propagation in Krylov spaces."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._compile import full_precision
from dqme.dynamics.grid import TimeGrid
from dqme.dynamics.linear_map import ActionMap, limit_status
from dqme.dynamics.method import Orbit, StepwiseMethod
from dqme.dynamics.segments import Segment, march
from dqme.generators.base import Generator
from dqme.linalg.exponentials.krylov import krylov_orbit
from dqme.linalg.systems.arnoldi import KrylovOptions


class KrylovPropagation(KrylovOptions, StepwiseMethod):
    """The part of `methods.Krylov` that evolves a state."""

    def needs_matrix(self, generator: Generator) -> bool:
        return False

    def propagate(
        self, generator: Generator, x: Array, grid: TimeGrid, rows: Array | None
    ) -> Orbit:
        return _propagate(generator, x, grid, rows, options=jax.lax.stop_gradient(self))


def _in_krylov_spaces(
    generator: Generator, t: Array, x: Array, times: Array, rows: Array | None, options: Any
) -> Orbit:
    frozen = generator.frozen(t)

    def follow(column: Array) -> tuple[Array, Array, Array]:
        return krylov_orbit(lambda v: frozen.apply_coordinates(t, v), column, times, rows, options)

    saved, final, sufficed = jax.lax.map(follow, x.T)
    return Orbit(jnp.moveaxis(saved, 0, -1), final.T, limit_status(~sufficed.all()))


@eqx.filter_custom_jvp
def _propagate(
    generator: Generator, x: Array, grid: TimeGrid, rows: Array | None, *, options: KrylovOptions
) -> Orbit:
    if generator.is_constant:
        return _in_krylov_spaces(generator, grid.start, x, grid.times - grid.start, rows, options)

    def cross(segment: Segment, x: Array) -> tuple[Array, Any]:
        length = segment.length[None]
        return _in_krylov_spaces(segment.generator, segment.middle, x, length, None, options)[1:]

    return march(generator, x, grid, rows, cross, dense=False)


@_propagate.def_jvp
@full_precision
def _propagate_jvp(primals: tuple, tangents: tuple, *, options: KrylovOptions) -> tuple:
    # A space that is fitted to the state says nothing of where a derivative goes, and has one
    # dimension for a stationary state. A Taylor series of fixed degree is exact for both.
    def cross(segment: Segment, x: Array) -> tuple[Array, Array]:
        return ActionMap(segment.generator, segment.middle).advance(segment.length, x)

    by_series = functools.partial(march, cross=cross, dense=False)
    return eqx.filter_jvp(by_series, primals, tangents)
