"""Which format a file has. The content decides, since instruments call their text files .xls."""

import json
import re
from enum import StrEnum

from dqme.files.archive import members
from dqme.files.decoding import is_binary


class Format(StrEnum):
    TEXT = "text"
    XLSX = ".xlsx"
    NPY = ".npy"
    NPZ = ".npz"
    MATLAB = "MATLAB"
    HDF5 = "HDF5"


GZIP = b"\x1f\x8b\x08"
_HDF5 = b"\x89HDF\r\n\x1a\n"
# A header of 116 characters, an offset, the version and the byte order.
_MATLAB_5 = re.compile(rb"[ -~]{4}.{120}(?:\0\x01IM|\x01\0MI)", re.S)
# Version 4 has no signature, only a type, two lengths, a flag for complex numbers and a name.
_MATLAB_4 = re.compile(
    rb"(?:[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-\x40])"
    rb"[A-Za-z]\w*\0",
    re.S,
)
_PACKED = {
    rb"\x1f\x8b\x08": "a gzip file within a gzip file",
    rb"BZh\d1AY&SY": "a bzip2 file",
    rb"\xfd7zXZ\0": "an xz file",
    rb"\x28\xb5\x2f\xfd": "a Zstandard file",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar": "a tar archive",
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted workbook (.xls)",
    rb"\x80[\2-\5]": "a Python pickle",
    rb"PAR1": "a Parquet file",
    rb"ARROW1": "an Arrow or Feather file",
    rb"SQLite format 3": "an SQLite database",
    rb"CDF[\1\2\5]": "a classic netCDF file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"SIMPLE  =": "a FITS file",
    rb"CPYU?A ": "an Origin project",
    rb"TDS[mh]": "a LabVIEW TDMS file",
    rb"PQTTTR|PQHISTO|(?:Pico|Hydra|Time)Harp[ \d]*\0": "a binary PicoQuant file",
    rb"Andor Technology Multi-Channel": "an Andor SIF file",
    rb"AVS\d\d": "a binary Avantes file",
    rb"WDF1": "a Renishaw WDF file",
    rb"..:WFM#|:WFMP(?:RE)?:": "a binary Tektronix waveform",
    rb".{0,32}WAVEDESC": "a binary LeCroy waveform",
    rb"AG\d\d": "a binary Keysight waveform",
    rb"RG\d\d|\xa5\xa5|\x01\xff\xff\xff": "a binary Rigol waveform",
    rb"RIFF....WAVE": "a WAV recording",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"II\*\0|MM\0\*": "a TIFF image",
}
_UNREAD_ARCHIVES = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "word/document.xml": "a Word document",
}
_MARKUP = re.compile(rb"<(?:(\?xml)|!doctype html|html)", re.I)


def find_format(content: bytes, source: str, max_bytes: int) -> Format:
    """Return the format, or raise with the name of one that is not read."""
    if content.startswith(b"\x93NUMPY"):
        return Format.NPY
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive(members(content, source, max_bytes), source)
    # The signature may follow a block of the user's, in which MATLAB 7.3 puts its header.
    if any(content.startswith(_HDF5, start) for start in (0, *(512 << n for n in range(20)))):
        return Format.HDF5
    if _MATLAB_5.match(content) or _MATLAB_4.match(content):
        return Format.MATLAB
    # Text may start with the same letters as a signature.
    if is_binary(content):
        if name := _first_match(_PACKED, content):
            raise ValueError(f"{source} is {name}, which is not read. Unpack it.")
        if name := _first_match(_UNREAD, content):
            raise _unread(source, name)
    if name := _document(content):
        raise _unread(source, name)
    return Format.TEXT


def _first_match(signatures: dict[bytes, str], content: bytes) -> str | None:
    return next(
        (name for start, name in signatures.items() if re.match(start, content, re.S)), None
    )


def _unread(source: str, name: str) -> ValueError:
    return ValueError(f"{source} is {name}, which is not read. Export the data as text or .xlsx.")


def _archive(names: list[str], source: str) -> Format:
    for member, name in _UNREAD_ARCHIVES.items():
        if member in names:
            raise _unread(source, name)
    if "[Content_Types].xml" in names:
        return Format.XLSX
    if names and all(name.endswith(".npy") for name in names):
        return Format.NPZ
    raise ValueError(f"{source} is a ZIP archive, but not .xlsx or .npz. Unpack it.")


def _document(content: bytes) -> str | None:
    """Return the name of a document that fills the file, and is not just the head of a table."""
    text = content.removeprefix(b"\xef\xbb\xbf").strip()
    if text.startswith(b"%PDF-"):
        return "a PDF document"
    if text.startswith(b"##TITLE") and b"(X++(" in text:
        return "a JCAMP-DX spectrum with several values to each x"
    if (markup := _MARKUP.match(text)) and text.endswith(b">"):
        return "an XML document" if markup[1] else "an HTML page"
    if text[:1] + text[-1:] not in (b"{}", b"[]"):
        return None
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return None
    return "a JSON document"
