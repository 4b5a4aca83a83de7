"""From MATLAB files of versions 4 to 7 to a table. Those of version 7.3 are HDF5."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from dqme.files.archive import check_size
from dqme.files.arrays import Setting, Stored, tabulate
from dqme.files.table import Table

_HEADER_BYTES = 128
_INT32, _MATRIX, _COMPRESSED = 5, 14, 15  # types of data element
_SPARSE = 5  # a class of matrix
_BYTES_PER_CELL = 8
UNREAD = "(a MATLAB object or sparse matrix, which is not read)"


def read_matlab(
    content: bytes, source: str, *, sheet: int | str | None, transpose: bool, max_bytes: int
) -> Table:
    arrays: dict[str, Stored] = {}
    settings: list[Setting] = []
    for name, variable in _load(content, source, max_bytes).items():
        for path, value in _leaves(name, variable):
            if isinstance(value, str):
                settings.append((path, value))
            elif value.size > 1:
                # MATLAB has no vectors, only matrices of one row or column.
                arrays[path] = Stored.of(value.squeeze())
            else:
                settings.append((path, str(value.item()) if value.size else "[]"))
    return tabulate(arrays, settings, source, sheet=sheet, transpose=transpose, max_bytes=max_bytes)


def _load(content: bytes, source: str, max_bytes: int) -> dict[str, Any]:
    from scipy.io import loadmat

    damaged = f"{source} is a damaged MATLAB file ({{}}). Save it again."
    try:
        size = _size(content, max_bytes)
    except (struct.error, zlib.error, EOFError, RecursionError) as error:
        raise ValueError(damaged.format(error)) from error
    check_size(size, max_bytes, f"{source} unpacks to at least")
    try:
        with warnings.catch_warnings():
            # SciPy only warns of a variable that it cannot read. Every object is named "None".
            warnings.filterwarnings("error", "Unreadable variable")
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
            variables = loadmat(io.BytesIO(content))
    except Exception as error:  # a damaged file raises nearly every type
        raise ValueError(damaged.format(error)) from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _size(content: bytes, limit: int) -> int:
    """Return the bytes that loading takes, or a number past the limit. SciPy sets no bound."""
    if 0 in content[:4]:  # version 4, which neither packs nor nests
        return len(content)
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    total = 0
    for kind, data in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            data = memoryview(zlib.decompressobj().decompress(data, limit - total + 1))
            if total + len(data) > limit:
                return total + len(data)
            total += max(len(data), _declared(data, order))
        else:
            total += _matrix_size(data, order)
        if total > limit:
            break
    return total


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each data element."""
    start = 0
    while start < len(data):
        kind, length = struct.unpack_from(order + "II", data, start)
        if kind >> 16:  # up to four bytes share eight with their tag
            yield kind & 0xFFFF, data[start + 4 : start + 4 + (kind >> 16)]
            start += 8
            continue
        end = start + 8 + length
        if end > len(data):
            raise EOFError("it ends within a variable")
        yield kind, data[start + 8 : end]
        start = end if kind == _COMPRESSED else end + -length % 8


def _declared(data: memoryview, order: str) -> int:
    return sum(
        _matrix_size(part, order) for kind, part in _elements(data, order) if kind == _MATRIX
    )


def _matrix_size(matrix: memoryview, order: str) -> int:
    """Return the room for the cells that a matrix declares, and those of the matrices in it."""
    parts = _elements(matrix, order)
    (_, flags), (kind, lengths) = (next(parts, (0, matrix)) for _ in range(2))
    cells = 0
    if kind == _INT32 and struct.unpack_from(order + "I", flags)[0] & 0xFF != _SPARSE:
        cells = math.prod(length for (length,) in struct.iter_unpack(order + "I", lengths))
    return cells * _BYTES_PER_CELL + _declared(matrix, order)


def _leaves(path: str, value: Any) -> Iterator[tuple[str, np.ndarray | str]]:
    """Yield the plain arrays in a variable. A structure or a cell array is a group of them."""
    if type(value) is not np.ndarray:
        yield path, UNREAD
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _leaves(f"{path}/{field}", value[field])
    elif value.dtype != object:
        yield path, value
    elif value.size == 1:
        yield from _leaves(path, value.item())
    elif _are_alike_scalars(value):
        yield path, np.array([cell.item() for cell in value.flat]).reshape(value.shape)
    else:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _leaves(f"{path}/{number}", cell)


def _are_alike_scalars(cells: np.ndarray) -> bool:
    """Return whether each cell holds one number, or each one string."""
    if not all(type(cell) is np.ndarray and cell.size == 1 for cell in cells.flat):
        return False
    kinds = {cell.dtype.kind for cell in cells.flat}
    return kinds <= set("biufc") or kinds == {"U"}
