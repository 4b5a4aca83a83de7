"""From the named arrays of a NumPy, MATLAB or HDF5 file to a table."""

import posixpath
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dqme.files.archive import check_size, choose
from dqme.files.axis import find_axes
from dqme.files.grid import check_width
from dqme.files.numbers import strings
from dqme.files.table import Table

Setting = tuple[str, str]  # a path such as "scan/gain", and its value
_LISTED_ARRAYS = 50


class Stored(NamedTuple):
    """An array that is read only if it is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    size: int = 0  # the bytes that loading will take
    unit: str = ""

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, lambda: array)


def tabulate(
    arrays: dict[str, Stored],
    settings: Sequence[Setting],
    source: str,
    *,
    sheet: int | str | None,
    transpose: bool,
    max_bytes: int,
) -> Table:
    """Return the one array as the table, or else each vector as a column."""
    if not arrays:
        found = ", ".join(f"{path} = {value[:80]}" for path, value in settings[:_LISTED_ARRAYS])
        raise ValueError(f"{source} holds no arrays" + (f", only {found}." if found else "."))
    if sheet is not None:
        chosen = _choose(list(arrays), sheet, source)
        arrays = {path: array for path, array in arrays.items() if _is_within(path, chosen)}
        settings = [(path, value) for path, value in settings if _applies(path, chosen)]
    shapes = {path: array.shape for path, array in arrays.items()}
    vectors = len(set(shapes.values())) == 1 and all(len(shape) == 1 for shape in shapes.values())
    if len(arrays) > 1 and not vectors:
        raise _unlike(shapes, source)
    check_size(sum(array.size for array in arrays.values()), max_bytes, f"{source} unpacks to")
    loaded = {path: array.load() for path, array in arrays.items()}

    if vectors and not any(array.dtype.names for array in loaded.values()):
        group = posixpath.commonpath([posixpath.dirname(path).lstrip("/") for path in arrays])
        names = [path.removeprefix(group + "/") for path in arrays]
        # numpy.savez calls its unnamed arguments arr_0, arr_1, ...
        names = ["" if name == f"arr_{i}" else name for i, name in enumerate(names)]
        columns = [_column(array, f"{source}, array {path!r}") for path, array in loaded.items()]
        units = [array.unit for array in arrays.values()]
    elif len(arrays) == 1:
        (path,) = arrays
        names, columns = split_array(loaded[path], source, transpose)
        units = [arrays[path].unit] * len(columns)
    else:
        raise _unlike(shapes, source)
    comments = [f"{path} = {value}" for path, value in settings]
    axes = find_axes(comments, " ", columns, units)
    return Table(names, columns, units=units, comments=comments, axes=axes)


def split_array(
    array: np.ndarray, source: str, transpose: bool
) -> tuple[list[str], list[np.ndarray]]:
    """Return the names and the columns of one array."""
    if array.dtype.names and array.ndim == 1:
        fields = list(array.dtype.names)
        return fields, [_column(array[name], f"{source}, field {name!r}") for name in fields]
    if array.ndim not in (1, 2):
        raise ValueError(f"{source} has shape {array.shape}, but a table has one axis or two.")
    columns = array[None] if array.ndim == 1 else array if transpose else array.T
    check_width(len(columns), source)
    if not len(columns):
        raise ValueError(f"{source} has shape {array.shape}, and so no columns.")
    return [""] * len(columns), [_column(column, source) for column in columns]


def _choose(paths: list[str], sheet: int | str, source: str) -> str:
    """Return the array or the group. The group "" is the whole file."""
    if isinstance(sheet, str) and sheet not in paths and not (sheet := sheet.strip("/")):
        return ""
    groups = (path[:i] for path in paths for i, letter in enumerate(path) if letter == "/")
    return choose([*paths, *dict.fromkeys(groups)], sheet, source)


def _is_within(path: str, group: str) -> bool:
    return not group or f"{path}/".startswith(f"{group}/")


def _applies(setting: str, chosen: str) -> bool:
    """Return whether a setting belongs to what was chosen, or to a group that holds it."""
    return _is_within(setting, chosen) or _is_within(chosen, posixpath.dirname(setting))


def _unlike(shapes: dict[str, tuple[int, ...]], source: str) -> ValueError:
    listed = dict(list(shapes.items())[:_LISTED_ARRAYS])
    more = f" and {len(shapes) - len(listed)} more" if len(shapes) > len(listed) else ""
    group = ", or of a group" if any("/" in path for path in shapes) else ""
    return ValueError(
        f"{source} holds arrays of shapes {listed}{more}, which are not the columns of one "
        f"table. Pass sheet= with the name of one{group}."
    )


def _column(array: np.ndarray, source: str) -> np.ndarray:
    kind = array.dtype.kind
    if array.ndim != 1 or not array.size or kind == "V":
        raise ValueError(
            f"{source} has shape {array.shape} and type {array.dtype}, which is not a column of "
            "data."
        )
    if kind == "S":
        return np.strings.decode(array, "utf-8", "backslashreplace")
    if kind == "O":  # strings of varying length
        return strings(array.tolist())
    return array.astype(complex if kind == "c" else float if kind in "biuf" else str)
