"""The Lindblad equation."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from dqme._checks import as_real, check_same_shape
from dqme.generators.affine import Affine
from dqme.generators.base import Generator, Sum
from dqme.generators.hamiltonians import (
    Operator,
    as_hamiltonian,
    as_term,
    hamiltonian_at,
    hermitian_terms,
)
from dqme.generators.sandwich import Factors, Sandwich
from dqme.generators.spaces import DensityMatrices, Space
from dqme.generators.structured import SparseFactors
from dqme.operators.convert import as_complex, as_list, stack
from dqme.operators.driven import Driven, at
from dqme.operators.sparse import Sparse, dense, find_sparse, zero
from dqme.signals.base import Signal, is_complex
from dqme.signals.pieces import find, with_clocks

_MOST_SPARSE_JUMPS = 64
_LARGEST_STACK = 2**22


class Lindblad(Sandwich):
    r"""The Lindblad master equation.

    $$\dot\rho = -i[H, \rho] + \sum_k \gamma_k
    \left(L_k \rho L_k^\dagger - \tfrac12 \{L_k^\dagger L_k, \rho\}\right)$$

    Args:
        hamiltonian: $H$, or None for dissipation alone.
        jumps: The operators $L_k$.
        rates: The rates $\gamma_k$, 1 by default. Give a rate here rather than as a square root
            in its operator, which has no derivative at zero. A rate may be negative.

    The Hamiltonian and the jump operators may be sparse or driven, and a rate may be a real signal.

    >>> atom = dqme.Lindblad(dqme.sigmaz(), [dqme.sigmam()], rates=[0.5])
    >>> print(atom(0.0, dqme.basis(2, 0)).diagonal().real)
    [-0.5  0.5]
    """

    hamiltonian: Operator
    jumps: Array | tuple[Operator, ...]
    rates: Array | tuple[Array | Signal, ...]

    def __init__(
        self,
        hamiltonian: Complex[ArrayLike, "d d"] | Sparse | Driven | None,
        jumps: Sequence[Complex[ArrayLike, "d d"] | Sparse | Driven]
        | Complex[ArrayLike, "m d d"] = (),
        rates: Sequence[Float[ArrayLike, ""] | Signal] | Float[ArrayLike, " m"] | None = None,
    ):
        operators = _as_jumps(jumps)
        if hamiltonian is not None:
            self.hamiltonian, reference = (
                as_hamiltonian(hamiltonian, "hamiltonian", structured=True),
                "hamiltonian",
            )
        elif len(operators):
            nothing = zero(operators[0].shape[0])
            self.hamiltonian, reference = (
                as_term(nothing, "", structured=bool(find_sparse(operators))),
                "jumps[0]",
            )
        else:
            raise ValueError("hamiltonian is None and jumps is empty, so the size is unknown.")
        listed = isinstance(operators, list)
        for i, op in enumerate(operators if listed else operators[:1]):
            check_same_shape(op, f"jumps[{i}]", self.hamiltonian, reference)
        if listed and (
            (not operators and find_sparse(self.hamiltonian))
            or any(isinstance(op, Driven | Sparse) for op in operators)
        ):
            self.jumps = tuple(operators)
        else:  # one stack compiles as fast for a hundred jumps as for one
            self.jumps = stack(operators, self.hamiltonian.shape) if listed else operators
        self.rates = _as_rates(rates, len(operators))

    @property
    def space(self) -> Space:
        return DensityMatrices(self.hamiltonian.shape[-1])

    def channels(self, t: ArrayLike) -> tuple[Any, Array]:
        """Return the jump operators at time `t`, a stack unless some are sparse, and the rates."""
        jumps: Any = self.jumps
        rates, t = self.rates, jnp.asarray(t)
        if isinstance(jumps, tuple):
            jumps = [at(jump, t) for jump in jumps]
            jumps = stack(jumps) if jumps and not find_sparse(jumps) else jumps
        if isinstance(rates, tuple):
            rates = jnp.stack([r.value(t) if isinstance(r, Signal) else r for r in rates])
        return jumps, rates

    def frozen(self, t: ArrayLike) -> Generator:
        hamiltonian = hamiltonian_at(self.hamiltonian, jnp.asarray(t))
        jumps, rates = self.channels(t)
        if not find_sparse((hamiltonian, jumps)):
            return _factors(hamiltonian, _stacked(jumps, hamiltonian.shape), rates)
        return _by_structure(hamiltonian, jumps, rates)

    def tabulated(self) -> Generator:
        if find(self.jumps, Driven):  # quadratic in the signals of a jump operator
            return self
        constant, signals, operators = hermitian_terms(self.hamiltonian)
        jumps = _stacked(self.jumps, constant.shape)

        def matrix(hamiltonian: Any, jumps: Array, rates: Any) -> Array:
            return _factors(hamiltonian, jumps, jnp.asarray(rates)).coordinate_matrix()

        terms = [(s, matrix(op, jumps[:0], ())) for s, op in zip(signals, operators, strict=True)]
        rates: Any = self.rates
        if isinstance(rates, tuple):
            driven = [i for i, rate in enumerate(rates) if isinstance(rate, Signal)]
            terms += [(rates[i], matrix(0 * constant, jumps[i : i + 1], (1.0,))) for i in driven]
            rates = [0.0 if i in driven else rate for i, rate in enumerate(rates)]
        matrices = [matrix(constant, jumps, rates), *(slope for _, slope in terms)]
        return Affine([signal for signal, _ in terms], matrices, self.space)


def _factors(hamiltonian: Array, jumps: Array, rates: Array) -> Factors:
    weighted = rates[:, None, None] * jumps
    loss = jnp.einsum("mki,mkj->ij", jumps.conj(), weighted)
    return Factors(-1j * hamiltonian - loss / 2, weighted, jumps)


def _stacked(jumps: Any, shape: tuple[int, ...]) -> Array:
    return stack(list(map(dense, jumps)), shape) + 0j if isinstance(jumps, list | tuple) else jumps


def _by_structure(hamiltonian: Any, jumps: Any, rates: Array) -> Generator:
    """Return the sum of an equation of the sparse operators and one of the dense ones."""
    is_sparse, nothing = isinstance(hamiltonian, Sparse), zero(len(hamiltonian))
    marks = np.array([isinstance(jump, Sparse) for jump in jumps], bool)
    thin, full = np.flatnonzero(marks), np.flatnonzero(~marks)
    structured = SparseFactors(
        hamiltonian if is_sparse else nothing, [jumps[i] for i in thin], rates[thin]
    )
    if is_sparse and not len(full):
        return structured
    rest = _stacked([jumps[i] for i in full] if isinstance(jumps, list) else jumps, nothing.shape)
    return Sum(
        (structured, _factors(dense(nothing) if is_sparse else hamiltonian, rest, rates[full]))
    )


def _as_jumps(value: Any) -> Any:
    """Return a list of operators, or a stack that came as one."""
    shape: Any = getattr(value, "shape", ())
    if len(shape) == 3 and shape[0] and shape[1] == shape[2]:
        return as_complex(value, "jumps")
    jumps = as_list(value, "jumps")
    # Each sparse jump is compiled on its own, and a stack only once.
    entries = sum(math.prod(getattr(jump, "shape", ())) for jump in jumps)
    structured = len(jumps) <= _MOST_SPARSE_JUMPS or entries > _LARGEST_STACK
    return [as_term(op, f"jumps[{i}]", structured=structured) for i, op in enumerate(jumps)]


def _as_rates(value: Any, count: int) -> Any:
    if isinstance(value, Signal):
        raise ValueError("rates must be a list. Write a single one as [signal].")
    rates: Any
    if isinstance(value, list | tuple) and any(isinstance(rate, Signal) for rate in value):
        rates = tuple(_as_rate(rate, f"rates[{i}]") for i, rate in enumerate(value))
        shape: tuple[int, ...] = (len(rates),)
    else:
        rates = as_real(np.ones(count) if value is None else value, "rates")
        shape = rates.shape
    if shape != (count,):
        raise ValueError(
            f"rates has shape {shape}, but must have shape {(count,)}: one for each of the jumps."
        )
    return rates


def _as_rate(value: Any, name: str) -> Array | Signal:
    if not isinstance(value, Signal):
        return as_real(value, name, 0)
    if is_complex(value):
        raise ValueError(f"{name} is a complex signal, but must be real. Pass signal.real.")
    return value


def as_open_generator(value: Any) -> Generator:
    """Return a generator, or for a bare Hamiltonian its von Neumann equation, ready to solve."""
    return with_clocks(value if isinstance(value, Generator) else Lindblad(value))


def as_constant_generator(value: Any, what: str) -> Generator:
    """Return `as_open_generator`, provided that it holds no signal."""
    generator = as_open_generator(value)
    if find(generator, Signal):
        raise ValueError(
            f"generator is driven, so it has no {what}. Use periodic_steady_state(), evolve(), or "
            "correlation() with state= and times=; or remove the drive with rotating_frame()."
        )
    return generator
