"""From .npy and .npz files to a table, without unpickling."""

import io
import math
import zipfile
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from dqme.files.archive import check_size, choose, unpacking
from dqme.files.arrays import Stored, split_array, tabulate
from dqme.files.table import Table


def read_npy(
    content: bytes, source: str, *, sheet: int | str | None, transpose: bool, max_bytes: int
) -> Table:
    if sheet is not None:
        raise ValueError(f"sheet= does not apply to {source}, whose content is .npy.")
    return Table(*split_array(_load(io.BytesIO(content), source, max_bytes), source, transpose))


def read_npz(
    content: bytes, source: str, *, sheet: int | str | None, transpose: bool, max_bytes: int
) -> Table:
    loaded = {}
    with unpacking(source), zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = {name.removesuffix(".npy"): name for name in archive.namelist()}
        # Choosing before loading gets past a pickle elsewhere in the file.
        for name in entries if sheet is None else [choose(list(entries), sheet, source)]:
            with archive.open(entries[name]) as stream:
                loaded[name] = _load(stream, f"{source}, array {name!r}", max_bytes)
    arrays = {name: Stored.of(array) for name, array in loaded.items() if array.ndim}
    settings = [(name, f"{array}") for name, array in loaded.items() if not array.ndim]
    return tabulate(arrays, settings, source, sheet=None, transpose=transpose, max_bytes=max_bytes)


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
