"""Equinox modules at the speed of plain objects.

Equinox checks each field of a new module, and wraps each method that is looked up in another
module. On a small model that took several times as long as the solve.
"""

from typing import Self, dataclass_transform

import equinox as eqx


class Direct(eqx.Module):
    """A module whose bound methods are Python's own, and so are not pytrees."""

    __getattribute__ = object.__getattribute__


class _Unchecked(type(eqx.Module)):  # type: ignore[misc]
    __call__ = type.__call__


@dataclass_transform(field_specifiers=(eqx.field,))
class Struct(Direct, metaclass=_Unchecked):
    """A private module that is also built without checks: no converter, and no `__check_init__`."""

    __setattr__ = object.__setattr__

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return object.__new__(cls)
