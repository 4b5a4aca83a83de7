"""The decorators under which the library's numerical kernels run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jaxtyping import Array

from dqme._closure import snapshot

Function = TypeVar("Function", bound=Callable[..., Any])


def full_precision(function: Function) -> Function:
    """Trace `function` with exact matrix products, which GPUs and TPUs otherwise round."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, wrapper)


def kernel(function: Function) -> Function:
    """Compile `function`, so that a plain call is as fast as one under the user's `jit`.

    Arrays are traced. Everything else, Python numbers included, is static. A user's code in the
    arguments is read afresh in each call, and the numbers that it reads arrive as arrays too.
    """
    precise = full_precision(function)

    def flat(others: "_Others", arrays: list[Array]) -> "_Split":
        args, kwargs = others.joined(arrays)
        return _split(precise(*args, **kwargs))

    # This is `eqx.filter_jit` in a fifth of its time, which is much of a small solve.
    flat.__name__ = flat.__qualname__ = function.__name__
    compiled = jax.jit(flat)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        others, arrays = compiled(*_split(snapshot((args, kwargs))))
        return others.joined(arrays)

    return cast(Function, wrapper)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Others:
    """A pytree without its arrays. Each other leaf comes with its type, since 1 equals True."""

    structure: Any
    leaves: tuple[tuple[Any, type] | None, ...]

    def joined(self, arrays: list[Array]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x[0] for x in self.leaves])


_Split = tuple[_Others, list[Array]]


def _split(tree: Any) -> _Split:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else (leaf, type(leaf)) for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return _Others(structure, others), arrays
