"""The kinds of state that an equation can act on, and the coordinates that solvers see.

Solvers work on vectors of coordinates. For density matrices these are the entries of
((1 − i) ρ + (1 + i) ρᵀ) / 2. The map is linear and unitary, and takes a Hermitian ρ to the real
matrix Re ρ + Im ρ, so a physical Liouvillian is real: a quarter of the arithmetic, and
Hermiticity holds exactly.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._checks import as_array, as_real
from dqme._failure import is_traced
from dqme._precision import real_dtype
from dqme.generators.hamiltonians import as_term
from dqme.linalg.basics import adjoint
from dqme.linalg.exponentials.squaring import restore_norm, restore_sum
from dqme.operators.convert import as_operator, as_state
from dqme.operators.sparse import Sparse, arrives_sparse, as_sparse, assemble, dense


class Space(eqx.Module):
    """States on `dimension` levels. By default a state is its own vector of coordinates."""

    dimension: int = eqx.field(static=True)
    noun: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a state."""
        return (self.dimension,)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(np.prod(self.shape))

    @property
    def trace(self) -> Any:
        """The weights with which the coordinates sum to the total probability."""
        return np.ones(self.dimension, real_dtype())

    @abc.abstractmethod
    def as_state(self, value: Any, name: str) -> Array:
        """Return a user's state as an array, checked."""

    def as_observable(self, value: Any, name: str) -> Any:
        """Return a user's observable, checked. It is an array wherever a state is as large."""
        return self.fitting(as_operator(value, name), name)

    def is_physical(self, state: Array) -> bool:
        """Return whether the coordinates of the state are known to be real."""
        return not jnp.iscomplexobj(state)

    def promote(self, state: Array) -> Array:
        """Bring the result of `as_state` to the shape of a state."""
        return state

    def encode(self, state: Array) -> Array:
        """Return the coordinates of a state, or of a stack of states."""
        return state

    def decode(self, coordinates: Array) -> Array:
        """Undo `encode`."""
        return coordinates

    def encode_map(self, matrix: Array, real: bool) -> Array:
        """Take a map from the public convention to coordinates, where it may be `real`."""
        return matrix

    def decode_map(self, matrix: Array) -> Array:
        """Undo `encode_map`."""
        return matrix

    def rows(self, observables: Array) -> Array:
        """Return the rows that give expectation values when applied to coordinates."""
        return observables

    def restore(self, increment: Array) -> Array:
        """Return the nearest propagator, less the identity, that conserves probability."""
        return restore_sum(increment, self.trace)

    def drift_of(self, matrix: Any) -> Array:
        """Return `Generator.drift` for a dense or sparse matrix of the equation."""
        return matrix.diagonal()

    def fitting(self, array: Array, name: str) -> Array:
        """Return an operator or a state, if it has the right number of levels."""
        if len(array) != self.dimension:
            raise ValueError(
                f"{name} has shape {array.shape}, but the generator acts on {self.noun} of "
                f"shape {self.shape}."
            )
        return array


class DensityMatrices(Space):
    """Matrices (d, d)."""

    noun = "density matrices"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dimension, self.dimension)

    @property
    def trace(self) -> Any:
        return np.eye(self.dimension, dtype=real_dtype()).reshape(-1)

    def as_state(self, value: Any, name: str) -> Array:
        return self.fitting(as_state(value, name), name)

    def is_physical(self, state: Array) -> bool:
        return state.ndim == 1 or (not is_traced(state) and np.array_equal(state, adjoint(state)))

    def promote(self, state: Array) -> Array:
        return state[:, None] * state.conj() if state.ndim == 1 else state

    def encode(self, state: Array) -> Array:
        mixed = (0.5 - 0.5j) * state + (0.5 + 0.5j) * state.swapaxes(-1, -2)
        return mixed.reshape(*state.shape[:-2], self.size)

    def decode(self, coordinates: Array) -> Array:
        x = coordinates.reshape(*coordinates.shape[:-1], *self.shape)
        return (0.5 + 0.5j) * x + (0.5 - 0.5j) * x.swapaxes(-1, -2)

    def encode_map(self, matrix: Array, real: bool) -> Array:
        s = matrix.reshape(self.shape * 2).transpose(1, 0, 3, 2)
        if real:
            return (s.real + s.imag.swapaxes(2, 3)).reshape(matrix.shape)
        s = (0.5 + 0.5j) * s + (0.5 - 0.5j) * s.swapaxes(2, 3)
        return ((0.5 - 0.5j) * s + (0.5 + 0.5j) * s.swapaxes(0, 1)).reshape(matrix.shape)

    def decode_map(self, matrix: Array) -> Array:
        s = matrix.reshape(self.shape * 2)
        s = (0.5 - 0.5j) * s + (0.5 + 0.5j) * s.swapaxes(2, 3)
        s = (0.5 + 0.5j) * s + (0.5 - 0.5j) * s.swapaxes(0, 1)
        return s.transpose(1, 0, 3, 2).reshape(matrix.shape)

    def rows(self, observables: Array) -> Array:
        return self.encode(observables)

    def drift_of(self, matrix: Any) -> Array:
        # The partial trace of 1 ⊗ K + K* ⊗ 1 is d K + Tr K*, and traceless jumps add nothing.
        d = self.dimension
        if isinstance(matrix, Sparse):
            rows, columns, values = matrix.entries
            kept = np.flatnonzero(rows // d == columns // d)
            partial = dense(assemble(d, rows[kept] % d, columns[kept] % d, values[kept]))
        else:
            partial = jnp.einsum("jijk->ik", matrix.reshape(self.shape * 2))
        return partial / d - jnp.trace(partial) / (2 * d * d) * jnp.eye(d) + 0j


class Kets(Space):
    """Complex vectors (d,). Expectation values are quadratic in them, so `rows` does not apply."""

    noun = "kets"

    def as_state(self, value: Any, name: str) -> Array:
        return self.fitting(as_state(value, name), name)

    def as_observable(self, value: Any, name: str) -> Any:
        return self.fitting(
            as_term(value, name) if arrives_sparse(value) else as_operator(value, name), name
        )

    def restore(self, increment: Array) -> Array:
        return restore_norm(increment)


class Populations(Space):
    """Real vectors (d,). An observable is a value for each level, or a matrix's diagonal."""

    noun = "populations"

    def as_state(self, value: Any, name: str) -> Array:
        populations = as_array(value, name)
        if populations.ndim != 1:
            raise ValueError(
                f"{name} has shape {populations.shape}, but the generator acts on populations "
                f"of shape {self.shape}. Pass the diagonal of a density matrix."
            )
        if is_traced(populations):  # basis(d, i) is complex, and may be traced
            return self.fitting(populations, name)
        return self.fitting(as_real(populations, name), name)

    def as_observable(self, value: Any, name: str) -> Array:
        array = (
            as_sparse(value, name).diagonal() if arrives_sparse(value) else as_array(value, name)
        )
        values = array if array.ndim == 1 else as_operator(array, name).diagonal()
        return self.fitting(values, name) + 0j
