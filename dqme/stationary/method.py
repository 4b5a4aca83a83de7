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
