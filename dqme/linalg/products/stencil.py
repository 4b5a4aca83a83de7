"""Sums of shifted copies of a matrix and of its transpose, each weighted by an outer product.

A product with stored diagonals from both sides has this form. The terms run in a loop: written
out, XLA fuses them into one pass that it then fails to vectorise, which is five times slower.

JAX's own derivative of that loop is a hundred times slower than the loop, so it is a primitive.
The number Σ y · stencil(x) is linear in each of left, right, x and y. The primitive takes three of
them and returns the coefficients of the fourth, and all its derivatives are again of that kind.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from dqme.linalg.basics import weighted_sum

# Rows are taken in blocks of about this many entries, which stay in the cache for all the terms.
_BLOCK_ENTRIES = 2**16


class Shift(NamedTuple):
    """The copy whose entry [i, j] is (xᵀ if `flipped` else x)[i + down, j + across].

    The last two fields say that its left or its right weights are fixed, and need no derivative.
    """

    flipped: bool
    down: int
    across: int
    left_fixed: bool = False
    right_fixed: bool = False


Shifts = tuple[Shift, ...]


class Stencil(eqx.Module):
    """x ↦ Σ_k outer(left[k], right[k]) · shifts[k](x). A weight is zero where x has no entry."""

    left: Array
    right: Array
    shifts: Shifts = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        dtype = jnp.result_type(self.left, self.right, x)
        operands = (operand.astype(dtype) for operand in (self.left, self.right, x))
        return _coefficients_p.bind(*operands, missing=_Slot.Y, shifts=self.shifts)

    def gradient(self, xs: Array, ys: Array) -> "Stencil":
        """Return that of Σ y · stencil(x) over a few matrices, in one pass for each term."""
        copies = [_copies(x, self.shifts) for x in xs]

        def contract(term: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            start, left, right = term
            overlap = weighted_sum(ys, (read(start, len(left)) for _, read in copies))
            return overlap @ right, left @ overlap

        left, right = jax.lax.map(contract, (copies[0][0], self.left, self.right))
        return Stencil(left, right, self.shifts)


class _Slot(enum.IntEnum):
    LEFT, RIGHT, X, Y = range(4)


def _copies(x: Array, shifts: Shifts) -> tuple[np.ndarray, Callable[[Array, int], Array]]:
    """Return where each shifted copy starts, and a function that reads rows from a start."""
    d, (flipped, down, across, *_) = len(x), np.array(shifts).T
    # A shift runs on into the next row, or the other copy, where its weights are zero.
    reach = int(np.abs(down * d + across).max())
    padding = jnp.zeros(reach, x.dtype)
    source = jnp.concatenate([padding, x.reshape(-1), x.T.reshape(-1), padding])

    def read(start: Array, rows: int) -> Array:
        flat = jax.lax.dynamic_slice_in_dim(source, start, rows * d, allow_negative_indices=False)
        return flat.reshape(rows, d)

    return (reach + flipped * d * d + down * d + across).astype(np.int32), read


def _of_y(left: Array, right: Array, x: Array, shifts: Shifts) -> Array:
    d, (starts, read) = len(x), _copies(x, shifts)
    height = max(h for h in range(1, d + 1) if d % h == 0 and h * d <= max(_BLOCK_ENTRIES, d))
    height = height if 8 * height * d >= _BLOCK_ENTRIES else d

    def block(rows: tuple[Array, Array]) -> Array:
        first, left = rows

        def add(total: Array, term: tuple) -> tuple[Array, None]:
            start, left, right = term
            return total + left[:, None] * right * read(start + first * d, height), None

        return jax.lax.scan(add, jnp.zeros((height, d), x.dtype), (starts, left, right))[0]

    firsts = jnp.arange(0, d, height, dtype=jnp.int32)
    lefts = left.reshape(len(starts), -1, height).swapaxes(0, 1)
    return jax.lax.map(block, (firsts, lefts)).reshape(d, d)


def _of_x(left: Array, right: Array, y: Array, shifts: Shifts) -> Array:
    flipped, down, across, *_ = np.array(shifts).T
    roll = jax.vmap(jnp.roll)
    left, right, swap = roll(left, down), roll(right, across), flipped[:, None] != 0
    opposite = tuple(Shift(f, -a, -d) if f else Shift(f, -d, -a) for f, d, a, *_ in shifts)
    return _of_y(jnp.where(swap, right, left), jnp.where(swap, left, right), y, opposite)


def _of_left(right: Array, x: Array, y: Array, shifts: Shifts) -> Array:
    starts, read = _copies(x, shifts)

    def contract(term: tuple[Array, Array]) -> Array:
        start, right = term
        # As a reduction, this takes twice as long.
        return jnp.matmul(y * read(start, len(x)), right, precision="highest")

    free = np.flatnonzero([not shift.left_fixed for shift in shifts])
    return jnp.zeros_like(right).at[free].set(jax.lax.map(contract, (starts[free], right[free])))


def _of_right(left: Array, x: Array, y: Array, shifts: Shifts) -> Array:
    return _of_left(left, x.T, y.T, tuple(Shift(f, a, d, fixed) for f, d, a, _, fixed in shifts))


def _coefficients(*operands: Array, missing: _Slot, shifts: Shifts) -> Array:
    function = (_of_left, _of_right, _of_x, _of_y)[missing]
    batched = functools.partial(function, shifts=shifts)
    for _ in operands[0].shape[:-2]:
        batched = jax.vmap(batched)
    return batched(*operands)


def _shape(*operands: Any, missing: _Slot, shifts: Shifts) -> Any:
    # The first operand is a weight, and the last a matrix, whichever is missing.
    return operands[0 if missing < _Slot.X else -1]


def _jvp(index: int, tangent: Array, *operands: Array, **parameters: Any) -> Array:
    return _coefficients_p.bind(*operands[:index], tangent, *operands[index + 1 :], **parameters)


def _transpose(cotangent: Any, *operands: Any, missing: _Slot, shifts: Shifts) -> list:
    slots = [*operands[:missing], ad.instantiate_zeros(cotangent), *operands[missing:]]
    (wanted,) = (slot for slot in _Slot if ad.is_undefined_primal(slots[slot]))
    del slots[wanted]
    result = _coefficients_p.bind(*slots, missing=wanted, shifts=shifts)
    return [result if ad.is_undefined_primal(operand) else None for operand in operands]


def _batch(operands: list[Array], axes: list[int | None], **parameters: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    leading = (batching.bdim_at_front(operand, axis, size) for operand, axis in pairs)
    return _coefficients_p.bind(*leading, **parameters), 0


_coefficients_p = jax.extend.core.Primitive("stencil")
_coefficients_p.def_impl(jax.jit(_coefficients, static_argnames=("missing", "shifts")))
_coefficients_p.def_abstract_eval(_shape)
mlir.register_lowering(_coefficients_p, mlir.lower_fun(_coefficients, multiple_results=False))
ad.defjvp(_coefficients_p, *(functools.partial(_jvp, index) for index in range(3)))
ad.primitive_transposes[_coefficients_p] = _transpose
batching.primitive_batchers[_coefficients_p] = _batch
