"""Importing this module keeps batched decompositions on a CPU from hanging in jaxlib below 0.11.1.

There, a LAPACK call with a large batch hands it to XLA's pool of threads, and holds one of them
while it waits. As many such calls at once as there are cores (two solves under one `vmap`, on two
cores) then wait for ever. A small batch is done on the spot, so a large one is lowered here as
loops over small ones. The private parts of JAX that this reads are those of past releases.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.extend.core import Primitive
from jax.interpreters import mlir

# jaxlib keeps a batch on the calling thread up to so many operations, by its own estimate.
_SMALL_BATCH = 200_000
# That estimate for each real matrix, in units of n³, or a bound on it.
_COSTS = {
    "cholesky": 1,
    "eig": 100,
    "eigh": 30,
    "geqrf": 2,
    "householder_product": 4,
    "lu": 1,
    "schur": 100,
    "svd": 10,
    "triangular_solve": 1,
}
# XLA runs independent loops side by side, and none waits for another. Each has to be compiled.
_LOOPS = 2


def _lower(
    primitive: Primitive, cost: int, rule: Any, ctx: Any, *operands: Any, **params: Any
) -> Any:
    first, last = ctx.avals_in[0], ctx.avals_in[-1]
    batch, sizes = first.shape[:-2], (*first.shape[-2:], *last.shape[-2:])
    # A loop would gather a batch that the compiler is to spread over several devices.
    spread = getattr(ctx.module_context.axis_context, "num_devices", 1) > 1
    if spread or any(map(jax.export.is_symbolic_dim, batch + sizes)):
        return rule(ctx, *operands, **params)
    rows, columns = first.shape[-2:]
    each = cost * rows * columns * min(rows, columns)
    if primitive.name == "triangular_solve":
        each = rows * math.prod(last.shape[-2:])
    small = max(_SMALL_BATCH // max(each * (3 if first.dtype.kind == "c" else 1), 1), 1)
    if math.prod(batch) <= small:
        return rule(ctx, *operands, **params)
    in_loops = functools.partial(
        _in_loops, functools.partial(primitive.bind, **params), batch, small
    )
    return mlir.lower_fun(in_loops)(ctx, *operands)


def _in_loops(call: Any, batch: tuple[int, ...], small: int, *operands: jax.Array) -> list[Any]:
    count = math.prod(batch)
    steps = -(-count // (_LOOPS * small))
    shape = _LOOPS, steps, -(-count // (_LOOPS * steps))

    def cut(x: jax.Array) -> jax.Array:
        x = x.reshape(count, *x.shape[len(batch) :])
        x = jnp.pad(x, [(0, math.prod(shape) - count)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(shape + x.shape[1:])

    def join(*parts: jax.Array) -> jax.Array:
        one = parts[0].shape[2:]
        return jnp.stack(parts).reshape(-1, *one)[:count].reshape(batch + one)

    loops = zip(*map(cut, operands), strict=True)
    results = [jax.lax.map(lambda some: call(*some), loop) for loop in loops]
    return jax.tree.leaves(jax.tree.map(join, *results))


if jaxlib.version.__version_info__ < (0, 11, 1):
    from jax._src.interpreters.mlir import _platform_specific_lowerings

    for _primitive, _entry in list(_platform_specific_lowerings["cpu"].items()):
        if _cost := _COSTS.get(_primitive.name):
            _rule = functools.partial(_lower, _primitive, _cost, _entry.rule)
            mlir.register_lowering(_primitive, _rule, platform="cpu")
