"""The Schrödinger equation, for which a bare Hamiltonian stands."""

from typing import Any

from jaxtyping import Array

from dqme.generators.base import Generator
from dqme.generators.spaces import Kets, Space
from dqme.linalg.basics import hermitian_part
from dqme.operators.convert import as_operator, checked_hermitian


def as_hamiltonian(value: Any, name: str) -> Array:
    """Return a Hermitian operator."""
    remedy = "Add the missing conjugate terms, and describe losses by jump operators."
    return checked_hermitian(as_operator(value, name), name, remedy)


class Schrodinger(Generator):
    """dψ/dt = −i H ψ."""

    hamiltonian: Array

    @property
    def space(self) -> Space:
        return Kets(self.hamiltonian.shape[-1])

    @property
    def is_real(self) -> bool:
        return False

    def apply(self, t: Array, state: Array) -> Array:
        return self.build_matrix(t) @ state

    def build_matrix(self, t: Array) -> Array:
        return -1j * hermitian_part(self.hamiltonian)


def as_generator(value: Any) -> Generator:
    """Return a generator as it is, and a bare Hamiltonian as its Schrödinger equation."""
    if isinstance(value, Generator):
        return value
    return Schrodinger(as_hamiltonian(value, "generator (a Hamiltonian)"))
