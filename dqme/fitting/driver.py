"""Where a fit's algorithms run: in NumPy for a plain call, and otherwise in the trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from dqme._closure import Closure
from dqme._compile import full_precision, is_plain
from dqme._failure import is_traced

Tree = TypeVar("Tree")


def is_plain_call(*trees: Any) -> bool:
    """Return whether results can be read: no transformation is around the call."""
    return is_plain() and not is_traced(trees)


def run(algorithm: Callable[..., Tree], *args: Any) -> Tree:
    """Return `algorithm(*args)`. A user's function in `args` is traced already."""
    if not is_plain_call(args):
        return _compiled(algorithm)(*args)
    # As in JAX, a failure is a NaN for the algorithm to deal with, and no warning.
    with np.errstate(all="ignore"):
        return algorithm(*to_host(args))


def to_host(tree: Tree) -> Tree:
    """Return `tree` in NumPy arrays, but for the numbers that a user's function reads."""
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) else x,
        tree,
        is_leaf=lambda node: isinstance(node, Closure),
    )


def to_device(tree: Tree) -> Tree:
    """Return `tree` in JAX arrays, for the user. What is concrete stays so under `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


@functools.cache
def _compiled(algorithm: Callable[..., Tree]) -> Callable[..., Tree]:
    return jax.jit(full_precision(algorithm))
