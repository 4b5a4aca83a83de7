"""The Schrödinger equation, for which a bare Hamiltonian stands."""

from typing import Any

from jaxtyping import Array

from dqme.generators.base import Generator
from dqme.generators.explicit import Explicit
from dqme.generators.hamiltonians import Operator, as_hamiltonian, hamiltonian_at
from dqme.generators.spaces import Kets, Space
from dqme.signals.pieces import with_clocks


class Schrodinger(Explicit):
    """dψ/dt = −i H ψ."""

    hamiltonian: Operator

    @property
    def space(self) -> Space:
        return Kets(self.hamiltonian.shape[-1])

    @property
    def is_real(self) -> bool:
        return False

    def operator(self, t: Array) -> Any:
        return -1j * hamiltonian_at(self.hamiltonian, t)


def as_generator(value: Any) -> Generator:
    """Return a generator, or for a bare Hamiltonian its Schrödinger equation, ready to solve."""
    if not isinstance(value, Generator):
        value = Schrodinger(as_hamiltonian(value, "generator (a Hamiltonian)", structured=True))
    return with_clocks(value)
