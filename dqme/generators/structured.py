"""The Lindblad equation of sparse operators at one time, applied without a dense product."""

import itertools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from dqme.generators.base import Generator
from dqme.generators.sandwich import Factors
from dqme.generators.spaces import DensityMatrices, Space
from dqme.operators.convert import stack
from dqme.operators.sparse import Sparse, add_all, dense, diagonal_matrix, norm_bound

# Past this many shifted copies of the state, compiling one pass over them takes too long.
_MOST_SHIFTS = 400


class SparseFactors(Generator):
    """dρ/dt = K ρ + ρ K† + Σ γ L ρ L†, with the real and imaginary parts of K apart."""

    real: Sparse
    imag: Sparse
    jumps: tuple[Sparse, ...]
    rates: Array

    def __init__(self, hamiltonian: Sparse, jumps: list[Sparse], rates: Array):
        losses = [rates[i] / -2 * (jump.conj().T @ jump) for i, jump in enumerate(jumps)]
        self.real = add_all([hamiltonian.imag, *(loss.real for loss in losses)])
        self.imag = add_all([-hamiltonian.real, *(loss.imag for loss in losses)])
        self.jumps, self.rates = tuple(jumps), rates

    @property
    def space(self) -> Space:
        return DensityMatrices(len(self.real))

    def drift(self) -> Array:
        return dense(self.real) + 1j * dense(self.imag)

    def build_matrix(self, t: Array) -> Array:
        jumps = stack([dense(jump) for jump in self.jumps], self.real.shape)
        return Factors(self.drift(), self.rates[:, None, None] * jumps, jumps).build_matrix(t)

    def norm_bound(self, t: Array) -> Array:
        jumps = sum(abs(self.rates[i]) * norm_bound(op) ** 2 for i, op in enumerate(self.jumps))
        return 2 * (norm_bound(self.real) + norm_bound(centred(self.imag))) + jumps

    def apply(self, t: Array, state: Array) -> Array:
        change = self.real @ state + 1j * (self.imag @ state)
        change += (self.real @ state.T - 1j * (self.imag @ state.T)).T
        for i, jump in enumerate(self.jumps):
            change += self.rates[i] * (jump.conj() @ (jump @ state).T).T
        return change

    def apply_coordinates(self, t: Array, x: Array) -> Array:
        operators = (self.real, self.imag, *self.jumps)
        if any(op.pattern.offsets is None for op in operators):
            return super().apply_coordinates(t, x)
        # With X the matrix of coordinates, those of A ρ B† are Re[A (X − i Xᵀ) B†]. For stored
        # diagonals that is a sum of shifted copies of X and Xᵀ, which compiles to one pass.
        terms: list[tuple[bool, int, int, Any]] = []
        for flipped, part in ((False, self.real), (True, self.imag)):
            for offset, diagonal in _diagonals(part):
                terms.append((flipped, offset, 0, diagonal[:, None]))
                terms.append((flipped, 0, offset, -diagonal if flipped else diagonal))
        for i, jump in enumerate(self.jumps):
            for (down, a), (across, b) in itertools.product(_diagonals(jump), repeat=2):
                weights = (self.rates[i] * a)[:, None] * b.conj()
                terms.append((False, down, across, weights.real))
                if jnp.iscomplexobj(weights):
                    terms.append((True, down, across, weights.imag))
        if len(terms) > _MOST_SHIFTS:
            return super().apply_coordinates(t, x)
        return _sum_of_shifts(x.reshape(self.space.shape), terms).reshape(-1)


def centred(energies: Sparse) -> Sparse:
    """Return a real matrix less the middle of its diagonal, which only turns a phase."""
    diagonal = energies.diagonal()
    return energies - diagonal_matrix(
        jnp.full_like(diagonal, (diagonal.max() + diagonal.min()) / 2)
    )


def _diagonals(op: Sparse) -> list[tuple[int, Array]]:
    return list(zip(op.pattern.offsets or (), op.pattern.masked(op.values), strict=True))


def _sum_of_shifts(x: Array, terms: list[tuple[bool, int, int, Any]]) -> Array:
    """Return Σ weights[i, j] · (x or xᵀ)[i + down, j + across]."""
    d = len(x)
    # A shift runs on into the next row, where its weights are zero.
    reach = max((abs(down * d + across) for _, down, across, _ in terms), default=0)
    padded = [jnp.pad(copy.reshape(-1), reach) for copy in (x, x.T)]
    total = jnp.zeros_like(x)
    for flipped, down, across, weights in terms:
        start = reach + down * d + across
        total += weights * padded[flipped][start : start + d * d].reshape(d, d)
    return total
