"""The evolution of a ket between the jumps of a Lindblad equation."""

from typing import Any

from dqme.generators.base import Generator, Term
from dqme.generators.explicit import Expanded, Matrix
from dqme.generators.hamiltonians import DrivenHamiltonian
from dqme.generators.sandwich import Product
from dqme.generators.spaces import Kets, Space
from dqme.linalg.basics import one
from dqme.operators.sparse import Sparse
from dqme.signals.pieces import find

# A longer stack is added up, since each of its matrices would be compiled on its own.
_LONGEST_SPLIT_STACK = 32


class Drift(Expanded):
    """dψ/dt = K ψ, with the K = −iH − Σ γ L†L / 2 of a sum of Lindblad equations."""

    expansion: tuple[Term, ...]
    hamiltonians: tuple[DrivenHamiltonian, ...]
    """Those that solvers must check to be Hermitian."""

    def __init__(self, generator: Generator):
        space, terms = Kets(generator.space.dimension), list[Any](generator.expand())
        self.expansion = tuple(
            Term(signal, Matrix(op, weight, space, part.turned))
            for signal, products in terms
            for part in products.parts
            if part.right is None
            for weight, op in _members(part)
        )
        self.hamiltonians = tuple(find(generator, DrivenHamiltonian))

    @property
    def space(self) -> Space:
        return self.expansion[0].generator.space

    def expand(self) -> list[Term]:
        return list(self.expansion)


def _members(part: Product) -> list[tuple[Any, Any]]:
    """Return weights and operators apart, so that a traced rate hides no zeros."""
    if isinstance(part.left, Sparse):
        return [(part.weights[0], part.left)]
    if len(part.left) > _LONGEST_SPLIT_STACK:
        return [(one(), (part.weights[:, None, None] * part.left).sum(axis=0))]
    return list(zip(part.weights, part.left, strict=True))
