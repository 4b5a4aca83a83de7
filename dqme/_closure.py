"""A user's function, held so that it can enter and leave `jit`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


def _hide(leaf: Any) -> Any:
    return leaf if eqx.is_array(leaf) else _Static(leaf)


def _is_hidden(node: Any) -> bool:
    return isinstance(node, _Static)


class Closure(eqx.Module):
    """`function(*leading, *args)`, as a pytree whose leaves are the numbers in `args`.

    The arrays of a function that is itself a pytree, such as a neural network, are leaves too.
    """

    parts: tuple[Any, tuple]

    def __init__(self, function: Callable[..., Any], args: tuple = (), name: str = "fn"):
        if not callable(function):
            raise ValueError(f"{name} must be a function, but is a {type(function).__name__}.")
        numbers = int | float | complex
        args = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, numbers) else x, args)
        self.parts = jax.tree.map(_hide, (function, args))

    def __call__(self, *leading: Any) -> Array:
        return jnp.asarray(self.call(*leading))

    def call(self, *leading: Any) -> Any:
        """Return the function's result as it is, which may be a pytree."""
        function, args = jax.tree.map(
            lambda node: node.value if _is_hidden(node) else node, self.parts, is_leaf=_is_hidden
        )
        return function(*leading, *args)
