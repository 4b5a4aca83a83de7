"""A user's function, held so that it can enter and leave `jit`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._printing import describe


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
        function, args = self._revealed()
        with explaining_tracers():
            return function(*leading, *args)

    def __repr__(self) -> str:
        function, args = self._revealed()
        name = getattr(function, "__name__", None) or repr(function)
        return f"{name} with {describe(args)}" if args else name

    def _revealed(self) -> tuple[Any, tuple]:
        return jax.tree.map(
            lambda node: node.value if _is_hidden(node) else node, self.parts, is_leaf=_is_hidden
        )


@contextlib.contextmanager
def explaining_tracers() -> Iterator[None]:
    """Say what to do when a user's function treats a traced value as a plain number."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(
            "dqme traces your function, so none of its arguments can enter NumPy, steer an `if` "
            "or set a shape. Use jax.numpy and jnp.where, and loop over sizes in Python."
        )
        raise
