"""Named parameters, numbers or arrays, seen as one vector of the free ones."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dqme._checks import as_real
from dqme._failure import is_traced
from dqme._precision import real_dtype
from dqme._struct import Struct
from dqme.linalg.backend import backend
from dqme.linalg.bounds import Bounds


class Layout(Struct):
    """Where each number of each parameter is.

    Attributes:
        fixed: The values of the parameters that have a number held.
        held: The positions of those numbers among them all.
    """

    fixed: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    held: tuple[int, ...] = eqx.field(static=True)

    @property
    def owners(self) -> list[str]:
        """For every number, free or fixed, the name that it belongs to."""
        sizes = map(math.prod, self.shapes)
        return [name for name, size in zip(self.names, sizes, strict=True) for _ in range(size)]

    @property
    def labels(self) -> list[str]:
        """For every number, its name and its index if it is in an array."""
        return [
            f"{name}{list(index) if index else ''}"
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def free(self) -> np.ndarray:
        """The positions of the free numbers among them all."""
        return np.delete(np.arange(sum(map(math.prod, self.shapes))), list(self.held))

    def all_free(self) -> "Layout":
        """Return the layout with nothing held."""
        return Layout({}, self.names, self.shapes, ())

    def spread(self, vector: Array, fill: Any = 0) -> Array:
        """Return an entry for every number from those for the free ones, along the first axis."""
        if not self.held:
            return vector
        xp, free = backend(vector), self.free
        places = np.full(len(free) + len(self.held), len(free))
        places[free] = np.arange(len(free))
        return xp.concatenate([vector, xp.full_like(vector[:1], fill)])[places]

    def split(self, vector: Array) -> dict[str, Array]:
        """Return the parts of a vector of all the numbers, by name."""
        parts, end = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            start, end = end, end + math.prod(shape)
            parts[name] = vector[start:end].reshape(shape)
        return parts

    def at(self, point: Array) -> dict[str, Array]:
        """Return what the model takes: the free numbers at `point`, and the held ones."""
        values = self.split(self.spread(point))
        free = self.split(self.spread(np.ones(len(point), bool), False))  # type: ignore[arg-type]
        for name, held in self.fixed.items():
            # One that is held whole stays as it is, and so has no tangent, not even a zero.
            where = backend(point, held).where
            values[name] = where(free[name], values[name], held) if free[name].any() else held
        return values

    def filled(self, point: Array) -> Array:
        """Return the vector of all the numbers."""
        return _joined(list(self.at(point).values()))


class Parameters(Struct):
    """The vector of free numbers at each start, and their bounds."""

    starts: Array
    bounds: Bounds
    layout: Layout


def as_parameters(initial: Any, bounds: Any, fixed: str | Iterable[str]) -> Parameters:
    """Return the checked parameters, or raise `ValueError` naming the argument at fault."""
    starts = _as_starts(initial)
    first = next(iter(starts.values()))
    held = _fixed_names(fixed, first)
    free = [name for name in first if name not in held]
    if not sum(first[name].size for name in free):
        raise ValueError("Nothing is left to fit: initial has no parameter that is not in fixed.")
    limits = _limits(bounds, first)
    for label, values in starts.items():
        _check_start(label, values, first, limits, held)
    owners = [name for name, value in first.items() for _ in range(value.size)]
    vectors = [_joined([values[name] for name in free]) for values in starts.values()]
    return Parameters(
        starts=_joined(vectors).reshape(len(vectors), -1),
        bounds=Bounds(*(_joined([limits[name][side] for name in free]) for side in (0, 1))),
        layout=Layout(
            fixed={name: first[name] for name in held},
            names=tuple(first),
            shapes=tuple(value.shape for value in first.values()),
            held=tuple(i for i, name in enumerate(owners) if name in held),
        ),
    )


def _joined(arrays: list[Any]) -> Any:
    xp: Any = jnp if is_traced(arrays) else np
    return xp.concatenate([array.reshape(-1) for array in arrays], dtype=real_dtype())


def _as_starts(initial: Any) -> dict[str, dict[str, Array]]:
    """Return each dict of starting values, under the name by which an error refers to it."""
    several = isinstance(initial, Sequence) and len(initial) > 0
    given = {f"initial[{i}]": s for i, s in enumerate(initial)} if several else {"initial": initial}
    if not all(
        isinstance(s, Mapping) and all(isinstance(n, str) for n in s) for s in given.values()
    ):
        raise ValueError(
            f"initial must be a dict from names to values, or a list of such, but is {initial!r}."
        )
    return {
        label: {name: as_real(value, f"{label}[{name!r}]") for name, value in start.items()}
        for label, start in given.items()
    }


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
    """Return (lower, upper) for every parameter, in its shape."""
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must be a dict from names to (lower, upper), but is {bounds!r}.")
    _check_known(bounds, "bounds", values)
    limits = {}
    for name, value in values.items():
        label, pair = f"bounds[{name!r}]", bounds.get(name, (None, None))
        try:
            lower, upper = pair
        except (TypeError, ValueError):
            raise ValueError(f"{label} must be a pair (lower, upper), but is {pair!r}.") from None
        lower = _limit(lower, f"{label}[0]", -np.inf, value.shape)
        upper = _limit(upper, f"{label}[1]", np.inf, value.shape)
        if not is_traced(lower, upper) and (lower >= upper).any():
            raise ValueError(
                f"{label} is ({lower}, {upper}), but lower must be less than upper. "
                "To hold a parameter, name it in fixed."
            )
        limits[name] = lower, upper
    return limits


def _limit(value: Any, name: str, unbounded: float, shape: tuple[int, ...]) -> Any:
    if value is None:
        return np.full(shape, unbounded)
    if is_traced(value):
        limit: Any = as_real(value, name)
    else:
        absent = np.equal(value, unbounded)
        limit = np.where(absent, unbounded, as_real(np.where(absent, 0, value), name))
    if limit.shape not in ((), shape):
        raise ValueError(f"{name} has shape {limit.shape}, but the parameter has shape {shape}.")
    return limit + np.zeros(shape)


def _check_start(
    label: str, values: dict[str, Array], first: dict[str, Array], limits: dict, held: list[str]
) -> None:
    shapes, wanted = ({name: v.shape for name, v in start.items()} for start in (values, first))
    if shapes != wanted:
        raise ValueError(f"{label} has the names and shapes {shapes}, but initial[0] has {wanted}.")
    for name, value in values.items():
        lower, upper = limits[name]
        if is_traced(value, first[name], lower, upper):
            continue
        if ((value < lower) | (value > upper)).any():
            raise ValueError(
                f"{label}[{name!r}] is {value}, outside bounds[{name!r}] = ({lower}, {upper})."
            )
        if name in held and (value != first[name]).any():
            raise ValueError(f"{name!r} is fixed, but differs between initial[0] and {label}.")
