"""What `steady_state` asks of a method."""

import abc

import equinox as eqx
from jaxtyping import Array

from dqme.generators.base import Generator


class StationaryMethod(eqx.Module):
    """An algorithm for steady states."""

    @abc.abstractmethod
    def stationary(self, generator: Generator, initial: Array | None) -> tuple[Array, Array]:
        """Return the coordinates of the steady state, and a `Status`.

        It is the one reached from the coordinates `initial`, or else the only one of unit trace.
        """


class ResolventMethod(StationaryMethod):
    """An algorithm for the steady state of a linear generator L, and for its spectra."""

    @abc.abstractmethod
    def transfer(
        self, generator: Generator, steady: Array, rows: Array, columns: Array, z: Array
    ) -> tuple[Array, Array]:
        """Return `rows[j] @ (z[j, f] − L)⁻¹ @ columns[j]`, and a `Status`.

        `rows` has shape (m, r, n), the traceless `columns` (m, n), and the result (m, r, f).
        """
