"""Expectation values in given states."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from dqme._compile import effort_by_size, kernel_with
from dqme.operators.convert import as_complex, as_state
from dqme.operators.sparse import Sparse, as_structured

OperatorLike = Complex[ArrayLike, "d d"] | Sparse


def expect(
    op: OperatorLike | Sequence[OperatorLike] | Mapping[Any, OperatorLike],
    state: Complex[ArrayLike, "..."],
    *,
    kets: bool = False,
) -> Any:
    r"""Return $\mathrm{Tr}\,O\rho$, or $\langle\psi|O|\psi\rangle$. It is always complex.

    Args:
        op: An operator, or a list or a dict of them.
        state: A ket, a density matrix, or a stack of density matrices.
        kets: Whether `state` is a stack of kets instead, as `evolve` returns for a Hamiltonian.

    Returns:
        A value for each state of the stack. A list of operators adds a leading axis, and a dict
        gives a dict.

    >>> complex(dqme.expect(dqme.sigmaz(), dqme.basis(2, 0)))
    (1+0j)
    >>> print(dqme.expect([dqme.sigmaz(), dqme.identity(2)], [[1, 0], [0, 1]], kets=True).real)
    [[ 1. -1.]
     [ 1.  1.]]
    """
    state = _as_kets(state) if kets else as_state(state, "state", stack=True)
    several = isinstance(op, Mapping) or _rank(op) > 2
    named = dict(op if isinstance(op, Mapping) else enumerate(op if several else [op]))  # type: ignore[arg-type]
    operators = []
    for key, value in named.items():
        name = f"op[{key!r}]" if several else "op"
        operators.append(as_structured(value, name))
        if (shape := operators[-1].shape)[-1] != state.shape[-1]:
            raise ValueError(f"state has shape {state.shape}, but {name} has shape {shape}.")
    values = _expect(operators, state, bool(kets) or state.ndim == 1)
    if isinstance(op, Mapping):
        return OrderedDict(zip(named, values, strict=True))  # JAX would sort a plain dict
    return jnp.stack(values) if several else values[0]


def _rank(op: Any) -> int:
    """Return the number of axes, which tells a list of operators from the rows of one."""
    if isinstance(op, list | tuple):
        return 1 + _rank(op[0]) if op else 1
    return len(op.shape) if hasattr(op, "shape") else 2 * callable(op)


def _as_kets(value: Any) -> Array:
    kets = as_complex(value, "state")
    if not kets.ndim:
        raise ValueError("state is a number, but must be a stack of kets.")
    return kets[..., 0] if kets.ndim > 1 and kets.shape[-1] == 1 < kets.shape[-2] else kets


@kernel_with(effort_by_size)
def _expect(operators: list[Any], state: Array, kets: bool) -> list[Array]:
    def in_kets(op: Any) -> Array:
        rows = state.reshape(-1, state.shape[-1])
        return jax.vmap(lambda ket: jnp.vdot(ket, op @ ket))(rows).reshape(state.shape[:-1])

    def in_matrices(op: Any) -> Array:
        if not isinstance(op, Sparse):
            return jnp.sum(op.T * state, axis=(-2, -1))
        rows, columns, values = op.entries
        return state[..., columns, rows] @ values

    return list(map(in_kets if kets else in_matrices, operators))
