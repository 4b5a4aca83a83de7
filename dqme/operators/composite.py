"""Systems made of parts."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Complex

from dqme._checks import as_count
from dqme._compile import kernel
from dqme._limits import check_dense_size
from dqme.operators.convert import as_operator, as_state
from dqme.operators.driven import Driven, as_driven, product


def _as_parts(ops: tuple[Any, ...]) -> list[Any]:
    """Return all kets or all operators, given one by one or as a single list."""
    if (
        len(ops) == 1
        and isinstance(ops[0], list | tuple)
        and all(hasattr(op, "shape") for op in ops[0])
    ):
        ops = tuple(ops[0])
    if not ops:
        raise ValueError("ops is empty, but must hold at least one operator or ket.")
    parts = [
        op if isinstance(op, Driven) else as_state(op, f"ops[{i}]") for i, op in enumerate(ops)
    ]
    for i, part in enumerate(parts):
        if len(part.shape) != len(parts[0].shape):
            raise ValueError(
                f"ops[{i}] has shape {part.shape}, but ops[0] has shape {parts[0].shape}. "
                "Turn the kets into matrices with density_matrix()."
            )
    return parts


def _as_dims(dims: Sequence[int]) -> tuple[int, ...]:
    return tuple(as_count(d, f"dims[{i}]") for i, d in enumerate(dims))


def tensor(*ops: Complex[ArrayLike, "..."] | Driven) -> Any:
    """Return the tensor product of operators, or of kets. The first index varies slowest.

    >>> print(dqme.tensor(dqme.basis(2, 1), dqme.basis(2, 0)).real)
    [0. 0. 1. 0.]
    """
    parts = _as_parts(ops)
    size = math.prod(part.shape[0] for part in parts)
    check_dense_size((size,) * len(parts[0].shape), "The tensor product", "Use fewer levels.")
    if any(isinstance(part, Driven) for part in parts):
        driven = [as_driven(part, "ops") for part in parts]
        return functools.reduce(functools.partial(product, jnp.kron), driven)
    return _kron(parts)


@kernel
def _kron(parts: list[Array]) -> Array:
    return functools.reduce(jnp.kron, parts)


def direct_sum(*ops: Complex[ArrayLike, "..."]) -> Complex[Array, "..."]:
    """Return the block-diagonal matrix of operators, or the concatenation of kets."""
    parts = [as_state(part, f"ops[{i}]") for i, part in enumerate(_as_parts(ops))]
    return jnp.concatenate(parts) if parts[0].ndim == 1 else block_diag(*parts)


def embed(op: Complex[ArrayLike, "n n"] | Driven, site: int, dims: Sequence[int]) -> Any:
    """Return `op` on the part `site` of a system of sizes `dims`, and the identity on the rest.

    >>> print(dqme.embed(dqme.sigmaz(), 1, (2, 2)).diagonal().real)
    [ 1. -1.  1. -1.]
    """
    if isinstance(op, Driven):
        return op.map(lambda term: embed(term, site, dims))
    op, dims = as_operator(op, "op"), _as_dims(dims)
    site = as_count(site, "site", 0, below=len(dims))
    if len(op) != dims[site]:
        raise ValueError(
            f"op has shape {op.shape}, but dims[{site}] asks for shape {(dims[site],) * 2}."
        )
    check_dense_size((math.prod(dims),) * 2, "The embedded operator", "Use fewer levels.")
    return tensor(np.eye(math.prod(dims[:site])), op, np.eye(math.prod(dims[site + 1 :])))


def partial_trace(
    rho: Complex[ArrayLike, "*stack d d"], keep: int | Sequence[int], dims: Sequence[int]
) -> Complex[Array, "*stack k k"]:
    """Return the state of the parts `keep` of a system of sizes `dims`, from a matrix or a ket.

    As in QuTiP, the kept parts stay in their order in `dims`.

    >>> bell = jnp.array([1, 0, 0, 1]) / jnp.sqrt(2)
    >>> print(dqme.partial_trace(bell, 0, (2, 2)).real)
    [[0.5 0. ]
     [0.  0.5]]
    """
    state, dims = as_state(rho, "rho", stack=True), _as_dims(dims)
    if state.shape[-1] != math.prod(dims):
        raise ValueError(
            f"rho has shape {state.shape}, but dims {dims} ask for shape {(math.prod(dims),) * 2}."
        )
    kept = sorted(as_count(i, "keep", 0, below=len(dims)) for i in np.atleast_1d(keep))
    if len(set(kept)) < len(kept):
        raise ValueError(f"keep is {keep}, but must not name a part twice.")
    return _trace_out(state, tuple(kept), dims)


@kernel
def _trace_out(state: Array, kept: tuple[int, ...], dims: tuple[int, ...]) -> Array:
    rows = list(range(len(dims)))
    columns = [len(dims) + i if i in kept else i for i in rows]
    result = [*kept, *(columns[i] for i in kept)]
    size = math.prod(dims[i] for i in kept)
    if state.ndim == 1:
        ket = state.reshape(dims)
        return jnp.einsum(ket, rows, ket.conj(), columns, result).reshape(size, size)
    stack = state.shape[:-2]
    reduced = jnp.einsum(state.reshape(stack + dims + dims), [..., *rows, *columns], [..., *result])
    return reduced.reshape(*stack, size, size)
