"""Columns of a file, by position or by name."""

import operator
from collections.abc import Iterator, Sequence

import numpy as np


def _key(name: str) -> str:
    return name.strip().casefold()


class Table:
    """The columns that `read_table` found: `table[0]`, `table["Signal"]`, `table.names`.

    A column is a NumPy array, of floats or else of strings. Iterating gives the columns, so
    `x, y = table` unpacks a file of two, and `len` counts them.

    >>> table = dqme.Table(["Time (s)", "Signal"], [np.array([0.0, 1.0]), np.array([5.0, 3.0])])
    >>> table["signal"]
    array([5., 3.])
    """

    def __init__(self, names: Sequence[str], columns: Sequence[np.ndarray]) -> None:
        if len(names) != len(columns):
            raise ValueError(f"names has length {len(names)}, but columns has {len(columns)}.")
        self._names = tuple(names)
        self._columns = tuple(np.asarray(column) for column in columns)

    @property
    def names(self) -> tuple[str, ...]:
        """The header of each column, or "" where it has none."""
        return self._names

    def __len__(self) -> int:
        return len(self._columns)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[i] for i in range(len(self)))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._matches(name))

    def __getitem__(self, column: int | str) -> np.ndarray:
        # A copy, so that `x = table[0]; x *= 1e-6` does not change the table.
        return self._columns[self._position(column)].copy()

    def __repr__(self) -> str:
        return f"Table({self._listing()})"

    def _listing(self) -> str:
        return ", ".join(f"{i}: {name!r}" for i, name in enumerate(self.names))

    def _matches(self, name: str) -> list[int]:
        # The exact name first, because "t" and "T" may both be columns.
        exact = [i for i, other in enumerate(self.names) if other == name.strip()]
        return exact or [i for i, other in enumerate(self.names) if _key(other) == _key(name)]

    def _position(self, column: int | str) -> int:
        if not isinstance(column, str):
            if not -len(self) <= operator.index(column) < len(self):
                raise NoSuchColumn(
                    f"There is no column {column}. The columns are {self._listing()}."
                )
            return column
        matches = self._matches(column)
        if not matches:
            raise NoSuchColumn(f"There is no column {column!r}. The columns are {self._listing()}.")
        if len(matches) > 1:
            raise NoSuchColumn(f"Columns {matches} are all named {column!r}. Use a position.")
        return matches[0]


class NoSuchColumn(KeyError, IndexError, ValueError):
    """A failed look-up to code that indexes, and a `ValueError` like every other bad argument."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote it
