"""Validation of the arguments of `fit`, in NumPy wherever they are concrete."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from dqme._checks import as_array, as_real, check_same_shape
from dqme._closure import Closure
from dqme._failure import is_traced
from dqme._precision import real_dtype
from dqme.fitting.problem import Bounds, Problem


def as_problem(
    model: Callable[..., Any],
    initial: Mapping[str, Any],
    x: PyTree,
    y: Any,
    sigma: Any,
    bounds: Mapping[str, Any] | None,
    fixed: str | Iterable[str],
) -> Problem:
    """Return the checked problem, or raise `ValueError` naming the argument at fault."""
    if not callable(model):
        raise ValueError(f"model must be a function model(params, x), but is {model!r}.")
    if not isinstance(initial, Mapping) or not all(isinstance(name, str) for name in initial):
        raise ValueError(f"initial must be a dict from names to numbers, but is {initial!r}.")
    values = {name: as_real(value, f"initial[{name!r}]", 0) for name, value in initial.items()}
    held = _fixed_names(fixed, values)
    free = [name for name in values if name not in held]
    if not free:
        raise ValueError("Nothing is left to fit: initial has no parameter that is not in fixed.")
    limits = _limits(bounds, values)
    x, y, sigma = _data(x, y, sigma)
    # Without sigma, one more point is needed to measure the noise.
    if y.size < (needed := len(free) + (sigma is None)):
        raise ValueError(
            f"y has {y.size} points, but {len(free)} free parameters need at least {needed}"
            f"{' when sigma is not given' if sigma is None else ''}."
        )
    return Problem(
        model=Closure(model, name="model"),
        x=x,
        y=y,
        sigma=sigma,
        start=_stack([values[name] for name in free]),
        bounds=Bounds(*(_stack([limits[name][side] for name in free]) for side in (0, 1))),
        fixed={name: values[name] for name in held},
        names=tuple(values),
    )


def _stack(numbers: list[Any]) -> Any:
    return (jax.numpy if is_traced(numbers) else np).asarray(numbers, real_dtype())


def _check_known(names: Iterable[str], argument: str, values: Mapping[str, Array]) -> None:
    for name in names:
        if name not in values:
            raise ValueError(f"{argument} names {name!r}, but initial has only {list(values)}.")


def _fixed_names(fixed: str | Iterable[str], values: Mapping[str, Array]) -> list[str]:
    if isinstance(fixed, Mapping):
        raise ValueError("fixed must list names, but is a dict. Put the values in initial.")
    names = [fixed] if isinstance(fixed, str) else list(fixed)
    _check_known(names, "fixed", values)
    return names


def _limits(bounds: Mapping[str, Any] | None, values: Mapping[str, Array]) -> dict[str, Any]:
    """Return (lower, upper) for every parameter."""
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must be a dict from names to (lower, upper), but is {bounds!r}.")
    _check_known(bounds, "bounds", values)
    limits: dict[str, Any] = dict.fromkeys(values, (-np.inf, np.inf))
    for name, pair in bounds.items():
        label = f"bounds[{name!r}]"
        try:
            lower, upper = pair
        except (TypeError, ValueError):
            raise ValueError(f"{label} must be a pair (lower, upper), but is {pair!r}.") from None
        lower = _limit(lower, f"{label}[0]", -np.inf)
        upper = _limit(upper, f"{label}[1]", np.inf)
        limits[name] = lower, upper
        if is_traced(lower, upper):
            continue
        if lower >= upper:
            raise ValueError(
                f"{label} is ({lower}, {upper}), but lower must be less than upper. "
                "To hold a parameter, name it in fixed."
            )
        if not is_traced(value := values[name]) and not lower <= value <= upper:
            raise ValueError(f"initial[{name!r}] is {value}, outside {label} = ({lower}, {upper}).")
    return limits


def _limit(value: Any, name: str, unbounded: float) -> Any:
    if value is None or (not is_traced(value) and np.array_equal(value, unbounded)):
        return unbounded
    return as_real(value, name, 0)


def _is_written_array(node: Any) -> bool:
    """Tell `[0.0, 0.1]`, which is an array, from `(times, powers)`, which is a pytree."""
    return isinstance(node, list | tuple) and all(
        isinstance(item, Number) or getattr(item, "ndim", None) == 0 or _is_written_array(item)
        for item in node
    )


def as_points(x: PyTree) -> PyTree:
    """Return `x` with a finite array in the working precision at each leaf."""
    return jax.tree.map_with_path(
        lambda path, leaf: as_array(leaf, "x" + jax.tree_util.keystr(path)),
        x,
        is_leaf=_is_written_array,
    )


def _data(x: PyTree, y: Any, sigma: Any) -> tuple[PyTree, Array, Array | None]:
    x, y = as_points(x), as_real(y, "y")
    if getattr(x, "ndim", None) == 1 and y.ndim == 1 and len(x) != len(y):
        raise ValueError(
            f"x has shape {x.shape}, but y has shape {y.shape}: their lengths must be equal."
        )
    if sigma is None:
        return x, y, None
    sigma = as_real(sigma, "sigma")
    if sigma.ndim:
        check_same_shape(sigma, "sigma", y, "y")
    if not is_traced(sigma) and (sigma <= 0).any():
        index = [int(i) for i in np.argwhere(sigma <= 0)[0]]
        raise ValueError(f"sigma{index or ''} is {sigma[tuple(index)]}, but must be positive.")
    return x, y, sigma
