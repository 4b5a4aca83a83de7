"""Hamiltonians, constant or driven, and the check that they are Hermitian."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dqme._checks import check_not_superoperator, check_same_shape
from dqme.linalg.basics import hermitian_part, probes
from dqme.operators.convert import (
    as_list,
    as_operator,
    checked_hermitian,
    hermiticity_tolerance,
    stack,
)
from dqme.operators.driven import Driven, as_driven, at
from dqme.operators.sparse import (
    Sparse,
    arrives_sparse,
    as_sparse,
    checked_structured_hermitian,
    dense,
)
from dqme.signals.base import Signal, is_complex
from dqme.signals.pieces import find

Operator = Array | Sparse | Driven
# Up to this many levels, dense products are as fast as sparse ones and quicker to compile.
_DENSE_LEVELS = 20


class DrivenHamiltonian(Driven):
    """A driven operator that must be Hermitian, although its terms need not be."""


def as_term(value: Any, name: str, *, structured: bool = True) -> Any:
    """Return a constant or driven operator. With `structured`, a large sparse one stays sparse."""
    check_not_superoperator(value, name)
    if isinstance(value, Driven):
        return value.map(
            lambda op: as_term(op, name, structured=structured) if isinstance(op, Sparse) else op
        )
    large = arrives_sparse(value) and value.shape[0] > _DENSE_LEVELS
    return as_sparse(value, name) if structured and large else as_operator(value, name)


def as_hamiltonian(value: Any, name: str, *, structured: bool = False) -> Any:
    """Return a Hermitian operator. A driven one is checked later, at the times of a solve."""
    if _is_foreign_drive(value):
        raise ValueError(
            f"{name} is a function, or holds one. Write a drive as "
            "H0 + dqme.signals.Function(f) * V, where f(t) returns a number."
        )
    op = as_term(value, name, structured=structured)
    if isinstance(op, Driven):
        return DrivenHamiltonian(op.constant, op.signals, op.operators)
    remedy = "Add the missing conjugate terms, and describe losses by jump operators."
    return checked_structured_hermitian(op, name, remedy)


def _is_foreign_drive(value: Any) -> bool:
    """Return whether it is a function of time, or QuTiP's list [H0, [V, f]]."""
    if isinstance(value, list | tuple):
        return any(map(_is_foreign_drive, value))
    return callable(value) and not hasattr(value, "shape") and not isinstance(value, eqx.Module)


def as_couplings(value: Any, hamiltonian: Operator) -> Array:
    """Return the stack of Hermitian operators through which baths act."""
    remedy = "Split it into two Hermitian ones, and relate their noise by baths.Correlated."
    couplings = []
    for i, op in enumerate(as_list(value, "couplings")):
        couplings.append(
            checked_hermitian(as_operator(op, f"couplings[{i}]"), f"couplings[{i}]", remedy)
        )
        check_same_shape(couplings[-1], f"couplings[{i}]", hamiltonian, "hamiltonian")
    if not couplings:
        raise ValueError("couplings is empty. For a closed system, pass the bare Hamiltonian.")
    return stack(couplings)


def hamiltonian_at(hamiltonian: Operator, t: Array) -> Any:
    """Return H(t), with any asymmetry from rounding removed."""
    h = hermitian_part(at(hamiltonian, t))
    return h if isinstance(h, Sparse) else h + 0j


def hermitian_terms(hamiltonian: Operator) -> tuple[Array, list[Signal], list[Array]]:
    """Return H(t) as a constant, and real signals with the Hermitian operators that they scale."""
    h = as_driven(hamiltonian, "hamiltonian").map(dense)
    terms = []
    for signal, op in zip(h.signals, h.operators, strict=True):
        terms += (
            [(signal.real, op), (signal.imag, 1j * op)] if is_complex(signal) else [(signal, op)]
        )
    signals, operators = [s for s, _ in terms], [hermitian_part(op) + 0j for _, op in terms]
    return hermitian_part(h.constant) + 0j, signals, operators


def is_hermitian_at(tree: Any, t: Array) -> Array:
    """Return whether every driven Hamiltonian in a generator is Hermitian at time `t`."""
    hermitian = jnp.asarray(True)
    for h in jax.lax.stop_gradient(find(tree, DrivenHamiltonian)):
        # One generic matrix element of H − H† stands for them all, at no cost for each time.
        u, v = probes(2, h.shape[0])
        operators = (h.constant, *h.operators)
        direct = jnp.stack([u @ (op @ v) for op in operators])
        flipped = jnp.stack([v @ (op @ u).conj() for op in operators])
        sizes = jnp.stack([jnp.linalg.norm(op @ v) for op in operators])
        weights = jnp.stack([1.0, *(signal.value(t) for signal in h.signals)])
        asymmetry = jnp.abs(weights @ direct - weights.conj() @ flipped)
        hermitian &= ~(asymmetry > 10 * hermiticity_tolerance() * (jnp.abs(weights) @ sizes))
    return hermitian
