"""The Lindblad equation of sparse operators at one time, applied without a dense product."""

import itertools

import jax.numpy as jnp
from jaxtyping import Array

from dqme.generators.base import Generator
from dqme.generators.sandwich import Factors
from dqme.generators.spaces import DensityMatrices, Space
from dqme.linalg.products.stencil import Shift, Stencil
from dqme.operators.convert import stack
from dqme.operators.sparse import Sparse, add_all, dense, diagonal_matrix, norm_bound

# A stencil has a term for each pair of a jump's diagonals. Past this, two products are cheaper.
_MOST_JUMP_DIAGONALS = 16


class SparseFactors(Generator):
    """dρ/dt = K ρ + ρ K† + Σ γ L ρ L†, with the real and imaginary parts of K apart."""

    real: Sparse
    imag: Sparse
    jumps: tuple[Sparse, ...]
    rates: Array
    stencil: Stencil | None

    def __init__(self, hamiltonian: Sparse, jumps: list[Sparse], rates: Array):
        losses = [rates[i] / -2 * (jump.conj().T @ jump) for i, jump in enumerate(jumps)]
        self.real = add_all([hamiltonian.imag, *(loss.real for loss in losses)])
        self.imag = add_all([-hamiltonian.real, *(loss.imag for loss in losses)])
        self.jumps, self.rates = tuple(jumps), rates
        self.stencil = _as_stencil(self.real, self.imag, jumps, rates)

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
        if self.stencil is None:
            return super().apply_coordinates(t, x)
        return self.stencil(x.reshape(self.space.shape)).reshape(-1)


def centred(energies: Sparse) -> Sparse:
    """Return a real matrix less the middle of its diagonal, which only turns a phase."""
    diagonal = energies.diagonal()
    return energies - diagonal_matrix(
        jnp.full_like(diagonal, (diagonal.max() + diagonal.min()) / 2)
    )


def _diagonals(op: Sparse) -> list[tuple[int, Array]]:
    return list(zip(op.pattern.offsets or (), op.pattern.masked(op.values), strict=True))


def _as_stencil(real: Sparse, imag: Sparse, jumps: list[Sparse], rates: Array) -> Stencil | None:
    """Return the equation in coordinates X, where those of A ρ B† are Re[A (X − i Xᵀ) B†]."""
    if any(op.pattern.offsets is None for op in (real, imag, *jumps)):
        return None
    if any(len(op.values) > _MOST_JUMP_DIAGONALS for op in jumps):
        return None
    terms, ones = [], jnp.ones(len(real))
    for flipped, part in ((False, real), (True, imag)):
        for offset, diagonal in _diagonals(part):
            terms.append((Shift(flipped, offset, 0), diagonal, ones))
            terms.append((Shift(flipped, 0, offset), ones, -diagonal if flipped else diagonal))
    for i, jump in enumerate(jumps):
        for (down, a), (across, b) in itertools.product(
            _diagonals(rates[i] * jump), _diagonals(jump)
        ):
            direct, mirrored = Shift(False, down, across), Shift(True, down, across)
            terms.append((direct, a.real, b.real))
            if jnp.iscomplexobj(a):
                terms += [
                    (direct, a.imag, b.imag),
                    (mirrored, a.imag, b.real),
                    (mirrored, a.real, -b.imag),
                ]
    if not terms:
        return None
    shifts, left, right = zip(*terms, strict=True)
    return Stencil(jnp.stack(left), jnp.stack(right), shifts)
