"""Derivatives of every order and in both modes, for a loop whose length is traced.

JAX differentiates such a loop forwards only. Given also a sweep that runs it backwards, the two
yield all the rest. The k-th derivative of the function, contracted with a cotangent and with k
tangents, is one number that is linear in each of them and symmetric in the tangents. A primitive
takes all but one of these and returns the coefficients of that one, so its own derivatives and
transposes are again of that kind.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from dqme._compile import full_precision

Indices = tuple[int, ...]
# forward(inputs, record) returns the outputs, by the path that the record fixes.
Forward = Callable[[PyTree, PyTree], Sequence[Array]]
# backward(moving, fixed, record, cotangents, record_is_fresh) returns the cotangent of `moving`,
# which is the inputs with None for the others. If the record is not fresh, the states in it lack
# the derivatives that the inputs have.
Backward = Callable[[PyTree, PyTree, PyTree, Sequence[Array], bool], PyTree]


def differentiable(
    outputs: Sequence[Array], inputs: PyTree, record: PyTree, forward: Forward, backward: Backward
) -> list[Array]:
    """Return `outputs`, which were computed from `inputs` without derivatives, with them."""
    arrays, static = eqx.partition((inputs, record), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    shapes = tuple((output.shape, output.dtype) for output in outputs)
    hidden, hidden_structure = jax.tree.flatten(static)
    call = _Call(forward, backward, structure, (tuple(hidden), hidden_structure), shapes)
    # Not a `custom_jvp`: reverse mode over a `scan` drops its rule, and with it second derivatives.
    zeros = call.bind(list(map(jnp.asarray, leaves)), [], [])
    return [output + zero for output, zero in zip(outputs, zeros, strict=True)]


@dataclasses.dataclass(frozen=True)
class _Call:
    """One derivative. Its operands are the leaves, any cotangents, and then the tangents.

    That of order zero returns zeros, since the value is known already.
    """

    forward: Forward
    backward: Backward
    structure: Any
    static: Any
    outputs: tuple[tuple[tuple[int, ...], Any], ...]
    tangents: tuple[Indices, ...] = ()
    """For each tangent, the leaves that it moves."""
    wanted: Indices | None = None
    """The leaves whose cotangents are returned, or None for the derivative of the outputs."""
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()
    """For each `vmap` from the outermost, its size and the leaves that it maps.
    All other operands and the results have every one of these axes."""

    def split(self, operands: Sequence[Any]) -> tuple[list, list, list[list]]:
        """Return the leaves, the cotangents and the tangents."""
        rest = iter(operands)
        counts = [self.structure.num_leaves, len(self.outputs) * (self.wanted is not None)]
        leaves, cotangents, *tangents = (
            [next(rest) for _ in range(count)] for count in (*counts, *map(len, self.tangents))
        )
        return leaves, cotangents, tangents

    def bind(self, leaves: list, cotangents: list, tangents: list[list]) -> list[Array]:
        """Apply the primitive."""
        flat = [part for tangent in tangents for part in tangent]
        return _derivative_p.bind(*leaves, *cotangents, *flat, call=self)

    def trees(self, leaves: Sequence[Any]) -> tuple[PyTree, PyTree]:
        """Return the inputs and the record."""
        static = jax.tree.unflatten(self.static[1], self.static[0])
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), static)

    def batched(self, i: int, leaf: Array) -> Array:
        """Give leaf number `i`, or its tangent, the axes of the batches that do not map it."""
        for axis, (size, mapped) in enumerate(self.batches):
            if not mapped[i]:
                shape = (*leaf.shape[:axis], size, *leaf.shape[axis:])
                leaf = jnp.broadcast_to(jnp.expand_dims(leaf, axis), shape)
        return leaf


def _moved(tangents: Sequence[Any]) -> Indices:
    zero = ad.Zero | jax.custom_derivatives.SymbolicZero
    return tuple(
        i
        for i, t in enumerate(tangents)
        if not isinstance(t, zero) and t.dtype != jax.dtypes.float0
    )


@full_precision
def _evaluate(*operands: Array, call: _Call) -> list[Array]:
    if call.wanted is None and not call.tangents:
        return [jnp.zeros(out.shape, out.dtype) for out in _shapes(*operands, call=call)]
    if call.batches:
        (_, mapped), *inner = call.batches
        axes = [0 if m else None for m in mapped] + [0] * (len(operands) - len(mapped))
        one = functools.partial(_evaluate, call=dataclasses.replace(call, batches=tuple(inner)))
        return jax.vmap(one, axes)(*operands)
    leaves, cotangents, tangents = call.split(operands)

    def base(leaves: list) -> list[Array]:
        inputs, record = call.trees(leaves)
        if call.wanted is None:
            return list(call.forward(inputs, record))
        marks = [i in call.wanted for i in range(len(leaves))]
        moving = jax.tree.unflatten(
            call.structure, [x if mark else None for x, mark in zip(leaves, marks, strict=True)]
        )[0]
        return jax.tree.leaves(call.backward(moving, inputs, record, cotangents, not tangents))

    function = base
    for moved, tangent in zip(call.tangents, tangents, strict=True):
        function = functools.partial(_along, function, moved, tangent)
    return function(leaves)


def _along(function: Callable, moved: Indices, tangent: list, leaves: list) -> list[Array]:
    def of_moved(*values: Array) -> list[Array]:
        replaced = dict(zip(moved, values, strict=True))
        return function([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return jax.jvp(of_moved, [leaves[i] for i in moved], tangent)[1]


def _shapes(*operands: Any, call: _Call) -> list[Any]:
    batch, results = tuple(size for size, _ in call.batches), call.outputs
    if call.wanted is not None:
        axes = [sum(mapped[i] for _, mapped in call.batches) for i in call.wanted]
        leaves = [operands[i] for i in call.wanted]
        results = tuple((x.shape[n:], x.dtype) for x, n in zip(leaves, axes, strict=True))
    return [jax.core.ShapedArray(batch + shape, dtype) for shape, dtype in results]


def _jvp(primals: Sequence[Array], slopes: Sequence[Any], *, call: _Call) -> tuple[list, list]:
    leaves, cotangents, tangents = call.split(primals)
    leaf_slopes, cotangent_slopes, tangent_slopes = call.split(slopes)
    terms = []
    if moved := _moved(leaf_slopes):
        higher = dataclasses.replace(call, tangents=(*call.tangents, moved))
        tangent = [call.batched(i, leaf_slopes[i]) for i in moved]
        terms.append(higher.bind(leaves, cotangents, [*tangents, tangent]))
    if _moved(cotangent_slopes):
        terms.append(call.bind(leaves, list(map(ad.instantiate_zeros, cotangent_slopes)), tangents))
    for i, slope in enumerate(tangent_slopes):
        if _moved(slope):
            changed = [*tangents[:i], list(map(ad.instantiate_zeros, slope)), *tangents[i + 1 :]]
            terms.append(call.bind(leaves, cotangents, changed))
    result = call.bind(leaves, cotangents, tangents)
    if not terms:
        return result, list(map(jnp.zeros_like, result))
    return result, [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def _transpose(given: Sequence[Any], *operands: Any, call: _Call) -> list:
    leaves, cotangents, tangents = call.split(operands)
    given, moved = list(map(ad.instantiate_zeros, given)), list(call.tangents)
    slots = [cotangents, *tangents]
    (unknown,) = (i for i, slot in enumerate(slots) if any(map(ad.is_undefined_primal, slot)))
    # What is given takes the place of what was returned, and the unknown is returned instead.
    if call.wanted is None:
        cotangents = given
    else:
        tangents, moved = [*tangents, given], [*moved, call.wanted]
    if unknown:
        del tangents[unknown - 1]
    wanted = moved.pop(unknown - 1) if unknown else None
    other = dataclasses.replace(call, tangents=tuple(moved), wanted=wanted)
    results = iter(other.bind(leaves, cotangents if unknown else [], tangents))
    flat = [next(results) if i == unknown else None for i, slot in enumerate(slots) for _ in slot]
    pairs = zip([None] * len(leaves) + flat, operands, strict=True)
    return [result if ad.is_undefined_primal(operand) else None for result, operand in pairs]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    pairs, count = list(zip(operands, axes, strict=True)), call.structure.num_leaves
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    leading = [
        operand if i < count and axis is None else batching.bdim_at_front(operand, axis, size)
        for i, (operand, axis) in enumerate(pairs)
    ]
    batch = (size, tuple(axis is not None for axis in axes[:count]))
    batched = dataclasses.replace(call, batches=(batch, *call.batches))
    results = _derivative_p.bind(*leading, call=batched)
    return results, [0] * len(results)


_derivative_p = jax.extend.core.Primitive("derivative")
_derivative_p.multiple_results = True
_derivative_p.def_impl(jax.jit(_evaluate, static_argnames="call"))
_derivative_p.def_abstract_eval(_shapes)
mlir.register_lowering(_derivative_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_derivative_p] = _jvp
ad.primitive_transposes[_derivative_p] = _transpose
batching.primitive_batchers[_derivative_p] = _batch
