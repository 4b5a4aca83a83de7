"""The size limit, for files and for the ZIP archives that .xlsx and .npz files are."""

import zipfile
from pathlib import Path


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} {size:,} bytes, but read_table takes at most {limit:,}. "
            "Pass a larger max_bytes= to read it."
        )


def members(file: Path, max_bytes: int) -> list[str]:
    """Return the names in an archive, unless it unpacks to more than the limit."""
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
    # The declared sizes can be trusted, because zipfile never unpacks more than them.
    check_size(sum(entry.file_size for entry in entries), max_bytes, f"{file} unpacks to")
    for entry in entries:
        # Other methods are unpacked without a bound, and neither Excel nor NumPy uses them.
        plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not plain or entry.flag_bits & 1:
            raise ValueError(f"{file} is encrypted or packed in an unusual way. Save it again.")
    return [entry.filename for entry in entries]


def choose(names: list[str], sheet: int | str, source: str) -> str:
    """Return the sheet or array with this position or name."""
    if isinstance(sheet, str):
        similar = [name for name in names if name.strip().casefold() == sheet.strip().casefold()]
        if sheet in names or len(similar) == 1:
            return sheet if sheet in names else similar[0]
    elif -len(names) <= sheet < len(names):
        return names[sheet]
    raise ValueError(f"sheet is {sheet!r}, but {source} holds {names}.")
