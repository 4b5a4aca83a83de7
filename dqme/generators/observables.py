"""Observables as users pass them, a list or a dict, and expectation values in the same form."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Complex

from dqme.generators.spaces import Space
from dqme.operators.convert import as_list, stack

ObservablesLike = Sequence[Complex[ArrayLike, "d d"]] | Mapping[Any, Complex[ArrayLike, "d d"]]
Expectations = Complex[Array, "observables points"] | dict[Any, Complex[Array, " points"]]


class Observables(eqx.Module):
    """A checked stack of observables, with their names if they had any."""

    operators: Array
    names: tuple[Any, ...] | None = eqx.field(static=True)

    def label(self, values: Array) -> Expectations:
        """Return one row of `values` for each observable, as an array or as a dict."""
        # JAX would sort the keys of a plain dict.
        return values if self.names is None else OrderedDict(zip(self.names, values, strict=True))


def as_observables(value: ObservablesLike | None, space: Space) -> Observables | None:
    """Return the observables, or None if there are none."""
    if value is None:
        return None
    named = value if isinstance(value, Mapping) else dict(enumerate(as_list(value, "observables")))
    operators = [space.as_observable(op, f"observables[{key!r}]") for key, op in named.items()]
    if not operators:
        return None
    return Observables(stack(operators), tuple(named) if isinstance(value, Mapping) else None)
