"""Fourier series of what is made from the Floquet modes, to as many sidebands as it has."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._checks import as_count
from dqme._compile import kernel
from dqme._failure import Status, first_failure, is_traced, unless
from dqme._precision import epsilon, solver_noise
from dqme.floquet.cells import Cells, cut_period, fit_tolerance, polynomials
from dqme.floquet.modes import prepare_large, solve_period, turned
from dqme.generators.closed import Schrodinger
from dqme.linalg.basics import abs_squared, magnitude
from dqme.prepare import Equation

DEFAULT_SIDEBANDS = 256
# Each number that is tried is compiled, so there are few.
_TRIAL_SIDEBANDS = (32, 128, 512)
# The share of the power that may lie beyond the last sideband allowed.
_LARGEST_LOSS = 1e-6
# Near convergence, what a polynomial leaves out is at least this far below its last two terms.
_TAIL_DECAY = 16


class Sampled(NamedTuple):
    """A `Period` whose modes are carriers times envelopes, and the series of a quantity."""

    quasi_energies: Array
    cells: Cells
    carriers: Array
    """The central harmonic of each mode."""
    envelopes: Array
    """As polynomials on the cells."""
    mixing: Array
    series: Array
    status: Array

    def frequencies(self, period: Array) -> Array:
        """Return those of the series, along the first of three axes."""
        orders = jnp.arange(len(self.series)) - len(self.series) // 2
        return 2 * jnp.pi / period * orders[:, None, None]


def sample_period(
    quantity: Callable, operators: Array, generator: Schrodinger, period: Array, sidebands: int
) -> Sampled:
    """Expand the periodic `quantity(operators, modes, quasi_energies, period, phases)`.

    A plain call stops short of `sidebands` if the rest of the series is rounding.
    """
    sidebands, equation = as_count(sidebands, "sidebands"), prepare_large(generator)
    for count in _TRIAL_SIDEBANDS:
        if count >= sidebands or is_traced(equation, period, operators):
            break
        sampled, converged = _sample(quantity, operators, equation, period, count)
        if is_traced(converged):
            break
        if converged:
            return sampled
    return _sample(quantity, operators, equation, period, sidebands)[0]


def _demodulated(modes: Array, phases: Array) -> tuple[Array, Array]:
    """Return how often each mode winds, and what is left, which is slow however high its energy."""
    d = modes.shape[-1]
    path = jax.lax.stop_gradient(modes).reshape(-1, d, d)
    angles = jnp.angle(jnp.sum(path[:-1].conj() * path[1:], axis=1))
    carriers = jnp.round(angles.sum(axis=0) / (2 * jnp.pi))
    return carriers, turned(modes, jnp.exp(-2j * jnp.pi * carriers * phases[..., None, None]))


@kernel
def _sample(
    quantity: Callable,
    operators: Array,
    equation: Schrodinger | Equation,
    period: Array,
    sidebands: int,
) -> tuple[Sampled, Array]:
    """Return the samples, and whether more sidebands would change nothing."""
    cells = cut_period(equation, period, 8 * -(-sidebands // 16))
    energies, modes, mixing, solved = solve_period(equation, period, cells.phases * period)
    values = quantity(operators, modes, energies, period, cells.phases)
    carriers, envelopes = _demodulated(modes, cells.phases)
    series, error = cells.fourier(values, sidebands), cells.interpolation_error(envelopes)

    # By Parseval's theorem, in units in which no square is out of range.
    unit = jnp.maximum(magnitude(operators).max(), jnp.finfo(period.dtype).tiny)
    power = jnp.tensordot(cells.weights, abs_squared(values / unit), 2)
    lost = jnp.abs(power - jnp.sum(abs_squared(series / unit), axis=0)).max()
    allowed = max(_LARGEST_LOSS, 100 * epsilon()) * power.max()
    whole = unless((error <= fit_tolerance()) & (lost <= allowed), Status.TOO_FEW_SIDEBANDS)
    tail = magnitude(jnp.concatenate([series[:4], series[-4:]]) / unit).max()
    converged = jnp.stack([error / _TAIL_DECAY, lost, tail]).max() <= solver_noise()
    status = first_failure(solved, whole)
    sampled = Sampled(energies, cells, carriers, polynomials(envelopes), mixing, series, status)
    return sampled, converged | (solved != Status.SUCCESS)
