"""From .npy and .npz files to a table, without unpickling."""

import math
import zipfile
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from dqme.files.archive import check_size, choose
from dqme.files.grid import check_width
from dqme.files.table import Table


def read_npy(file: Path, transpose: bool, max_bytes: int) -> Table:
    with file.open("rb") as stream:
        return _table(_load(stream, str(file), max_bytes), str(file), transpose)


def read_npz(file: Path, sheet: int | str | None, transpose: bool, max_bytes: int) -> Table:
    """Return one array as the table, or else each 1-D array as a column."""
    with zipfile.ZipFile(file) as archive:
        entries = {name.removesuffix(".npy"): name for name in archive.namelist()}
        arrays = {}
        for name in entries if sheet is None else [choose(list(entries), sheet, str(file))]:
            with archive.open(entries[name]) as stream:
                arrays[name] = _load(stream, f"{file}, array {name!r}", max_bytes)
    comments = [f"{name} = {array}" for name, array in arrays.items() if array.ndim == 0]
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    shapes = {name: array.shape for name, array in arrays.items()}
    plain = all(array.ndim == 1 and not array.dtype.names for array in arrays.values())
    if plain and len(set(shapes.values())) == 1:
        columns = [_column(array, f"{file}, array {name!r}") for name, array in arrays.items()]
        # savez calls its unnamed arguments arr_0, arr_1, ...
        names = ["" if name == f"arr_{i}" else name for i, name in enumerate(arrays)]
        return Table(names, columns, comments=comments)
    if len(arrays) != 1:
        raise ValueError(
            f"{file} holds arrays of shapes {shapes}, which are not the columns of one table. "
            "Pass sheet= with the name of one."
        )
    table = _table(next(iter(arrays.values())), str(file), transpose)
    return Table(table.names, list(table), comments=comments)


def _load(stream: IO[bytes], source: str, max_bytes: int) -> np.ndarray:
    damaged = f"{source} is not a complete NumPy array. Save it again with numpy.save."
    try:
        # Version 3 differs from 2 only in the encoding of names, which do not matter here.
        first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )
    except (ValueError, SyntaxError, TokenError) as error:
        raise ValueError(damaged) from error
    if dtype.hasobject:
        raise ValueError(
            f"{source} holds Python objects, which are never unpickled because that can run "
            "code. Save arrays of numbers or strings."
        )
    # NumPy allocates what the header declares, before it finds the file too short.
    size = math.prod(max(n, 1) for n in shape) * max(dtype.itemsize, 1)
    check_size(size, max_bytes, f"{source} declares")
    stream.seek(0)
    try:
        return npy.read_array(stream, allow_pickle=False)
    except ValueError as error:
        raise ValueError(damaged) from error


def _table(array: np.ndarray, source: str, transpose: bool) -> Table:
    if array.dtype.names and array.ndim == 1:
        fields = array.dtype.names
        return Table(fields, [_column(array[name], f"{source}, field {name!r}") for name in fields])
    if array.ndim not in (1, 2):
        raise ValueError(f"{source} has shape {array.shape}, but a table has one axis or two.")
    columns = array[None] if array.ndim == 1 else array if transpose else array.T
    check_width(len(columns), source)
    if not len(columns):
        raise ValueError(f"{source} has shape {array.shape}, and so no columns.")
    return Table([""] * len(columns), [_column(column, source) for column in columns])


def _column(array: np.ndarray, source: str) -> np.ndarray:
    kind = array.dtype.kind
    if array.ndim != 1 or not array.size or kind == "V":
        raise ValueError(
            f"{source} has shape {array.shape} and type {array.dtype}, which is not a column of "
            "data. Read it with numpy.load."
        )
    if kind == "S":
        return np.strings.decode(array, "utf-8", "backslashreplace")
    return array.astype(complex if kind == "c" else float if kind in "biuf" else str)
