"""The decorators under which the library's numerical kernels run."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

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
    compiled = eqx.filter_jit(full_precision(function))

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = snapshot((args, kwargs))
        return compiled(*args, **kwargs)

    return cast(Function, wrapper)
