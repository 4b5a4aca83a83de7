"""The size limit, for files and for what gzip files and ZIP archives unpack to."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

_BLOCK = 1 << 20


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} {size:,} bytes, but read_table takes at most {limit:,}. "
            "Pass a larger max_bytes= to read it."
        )


@contextmanager
def unpacking(source: str) -> Iterator[None]:
    """Report what the unpackers raise as a damaged file."""
    try:
        yield
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{source} is a damaged archive ({error}). Copy it again.") from error


def gunzip(content: bytes, source: str, max_bytes: int) -> bytes:
    """Return what a gzip file holds. It is counted as it comes, for the stated size may lie."""
    unpacked = io.BytesIO()
    with unpacking(source), gzip.open(io.BytesIO(content)) as stream:
        while block := stream.read(_BLOCK):
            unpacked.write(block)
            check_size(unpacked.tell(), max_bytes, f"{source} unpacks to at least")
    return unpacked.getvalue()


def members(content: bytes, source: str, max_bytes: int) -> list[str]:
    """Return the names in a ZIP archive, unless it unpacks to more than the limit."""
    with unpacking(source), zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = archive.infolist()
    # The declared sizes can be trusted, because zipfile never unpacks more than them.
    check_size(sum(entry.file_size for entry in entries), max_bytes, f"{source} unpacks to")
    for entry in entries:
        # Other methods are unpacked without a bound, and neither Excel nor NumPy uses them.
        plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not plain or entry.flag_bits & 1:
            raise ValueError(f"{source} is encrypted or packed in an unusual way. Save it again.")
    return [entry.filename for entry in entries]


def choose(names: list[str], sheet: int | str, source: str) -> str:
    """Return the sheet, array or group with this position or name."""
    if isinstance(sheet, str):
        similar = [name for name in names if name.strip().casefold() == sheet.strip().casefold()]
        if sheet in names or len(similar) == 1:
            return sheet if sheet in names else similar[0]
    elif -len(names) <= sheet < len(names):
        return names[sheet]
    raise ValueError(f"sheet is {sheet!r}, but {source} holds {names}.")
