"""The Floquet states over a whole period, finely enough for their Fourier series."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._checks import as_count
from dqme._failure import Status, first_failure, unless
from dqme._precision import epsilon
from dqme.floquet.cells import Cells, cut_period
from dqme.floquet.modes import quasi_energy_basis
from dqme.floquet.period import integrate_period
from dqme.generators.base import Generator
from dqme.linalg.basics import magnitude

DEFAULT_SIDEBANDS = 256


class SampledStates(NamedTuple):
    """The solutions ψ_j(t) as columns, at the Gauss points of `cells`."""

    quasi_energies: Array
    cells: Cells
    states: Array
    orders: np.ndarray
    status: Array

    def harmonics(self, values: Array) -> tuple[Array, Array]:
        """Return the Fourier series of periodic `values`, and a `Status`: whether it is whole."""
        series = self.cells.fourier(values, self.orders)
        power = jnp.tensordot(self.cells.weights, magnitude(values) ** 2, 2)
        lost = jnp.abs(power - jnp.sum(magnitude(series) ** 2, axis=0)).max()
        return series, unless(
            lost <= max(1e-6, 100 * epsilon()) * power.max(), Status.TOO_FEW_SIDEBANDS
        )


def sample_states(equation: Generator, period: Array, sidebands: int) -> SampledStates:
    """Sample the period so as to resolve harmonics from −`sidebands` to `sidebands`."""
    cells = cut_period(equation, period, 8 * -(-as_count(sidebands, "sidebands") // 16))
    result = integrate_period(equation, period, cells.phases.reshape(-1) * period)
    energies, modes = quasi_energy_basis(result.monodromy, period)
    states = (result.unitaries @ modes).reshape(cells.phases.shape + modes.shape)
    status = first_failure(result.status, unless(cells.resolves(states), Status.TOO_FEW_SIDEBANDS))
    return SampledStates(energies, cells, states, np.arange(-sidebands, sidebands + 1), status)
