"""The decaying modes of a constant generator."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from dqme._checks import as_count
from dqme._compile import kernel
from dqme._failure import Status, nan_unless, raise_on_failure
from dqme._precision import epsilon
from dqme.generators.base import Generator
from dqme.generators.lindblad import as_constant_generator
from dqme.linalg.basics import magnitude, probes
from dqme.linalg.eig import Decomposition, decompose


class Modes(eqx.Module):
    r"""The result of `eigenmodes`.

    $$\rho(t) = \sum_k e^{\lambda_k t} R_k \,\mathrm{Tr}(L_k^\dagger \rho_0)$$

    Attributes:
        eigenvalues: The $\lambda_k$, slowest decay first.
        right: The $R_k$, each shaped like a state. One that has a trace (a steady state) has
            unit trace, and the others have unit norm.
        left: The $L_k$, with $\mathrm{Tr}(L_j^\dagger R_k) = \delta_{jk}$.
    """

    eigenvalues: Complex[Array, " count"]
    right: Complex[Array, "count ..."]
    left: Complex[Array, "count ..."]


def eigenmodes(generator: Generator | Any, count: int | None = None) -> Modes:
    """Return the `count` slowest modes of a constant generator, or all of them.

    A repeated eigenvalue has the derivative of the mean of its copies.

    Raises:
        SolverError: If one of these modes is at an exceptional point, where it merges with another.

    >>> modes = dqme.eigenmodes(dqme.Lindblad(dqme.sigmaz(), [dqme.sigmam()]))
    >>> print(modes.eigenvalues.round(9) + 0)
    [ 0. +0.j -0.5-2.j -0.5+2.j -1. +0.j]
    """
    generator = as_constant_generator(generator, "eigenmodes")
    generator.check_dense()
    size = generator.space.size
    count = size if count is None else as_count(count, "count", below=size + 1)
    modes, status = _eigenmodes(generator, count)
    raise_on_failure(status, modes)
    return modes


@kernel
def _eigenmodes(generator: Generator, count: int) -> tuple[Modes, Array]:
    space = generator.space
    values, right, left = decompose(generator.coordinate_matrix())
    order = _slowest_first(values)[:count]
    values, right, left = values[order], right[:, order], left[order]
    status = jnp.where(
        Decomposition(values, right, left).is_sound(), Status.SUCCESS, Status.DEFECTIVE
    )
    status = jnp.where(jnp.isfinite(values).all(), status, Status.NOT_FINITE)

    traces, overlaps = space.trace @ right, probes(space.size) @ right
    # The overlap with a fixed real vector sets the phase: smoothly, and real modes stay real.
    scales = jnp.sqrt(jnp.sum(right * right.conj(), axis=0)) * overlaps / jnp.abs(overlaps)
    scales = jnp.where(magnitude(traces) > epsilon() ** 0.25, traces, scales)
    modes = Modes(
        values, space.decode((right / scales).T), space.decode((left * scales[:, None]).conj())
    )
    return nan_unless(status == Status.SUCCESS, modes), status


def _slowest_first(values: Array) -> Array:
    """Order by decay rate, and rates that are equal but for rounding by frequency."""
    values = jax.lax.stop_gradient(values)
    by_rate = jnp.argsort(-values.real)
    values, noise = values[by_rate], epsilon() ** 0.8 * jnp.abs(values).max()
    groups = jnp.cumsum(jnp.diff(-values.real, prepend=-values.real[0]) > noise)
    # A steady state goes ahead of undamped oscillations.
    return by_rate[jnp.lexsort((values.imag, jnp.abs(values.imag) > noise, groups))]
