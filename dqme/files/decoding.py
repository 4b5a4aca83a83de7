"""From bytes to text."""

import codecs
import re

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS = ["cp874", "cp932", "cp936", "cp949", "cp950", *(f"cp{n}" for n in range(1250, 1259))]
# The code pages that put µ, Ω or ° somewhere else than cp1252 does. The first wins a tie.
_WITH_SYMBOLS = ["cp1252", "cp1253", "cp437", "cp932", "cp936", "cp949", "cp950", "mac_roman"]
_UNIT = re.compile(
    r"(?<![^\0-@\[-`（])([kMGmµμ]?[\u03a9\u2126]|[µμ](s|m|V|A|W|T|F|J|Hz|eV)|°[CFK])"
    r"(?![^\0-@\[-`）])"  # with no letter, and nothing garbled, on either side
)
# What other alphabets look like when they are read as cp1252.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|[À-ÿ]{3}|[\ufffd¤¦¨¬¯¸ƒˆ˜]|[a-z][¡-®±³¹-¿][a-z]")
_UTF8_LETTER = re.compile(rb"(?<![\x80-\xff])[\xc2\xc3\xce][\x80-\xbf](?![\x80-\xff])")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# The rest of a field of fixed width.
_PADDING = re.compile(r"(?<![^\s,;])\0+|(?<!\0)\0++(?=[\s,;\"')\]]|$)")
_ZEROS = re.compile(r"\0+")
_ROW = re.compile(r"[\s,;|\"\0]*[-+.\d]")
_WORDS = re.compile(r"(?![\s,;|\"\0]*[-+.\d])[^\0]*?[^\W\d]")
_LOST_LINES = re.compile(r"\0[-+.,;\deE \t]*\d[,; \t]*$")
_BYTES_FOR_A_GUESS = 50
_SAMPLE = 65536


def decode(content: bytes, encoding: str | None, source: str) -> str:
    """Return the text with LF line endings."""
    encoding = encoding or _marked(content) or _unmarked(content, source)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding is {encoding!r}, which is not a text encoding.") from None
    except UnicodeDecodeError as error:
        line = _unix(content[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise ValueError(
            f"{source}, line {line} is not {encoding}. Pass encoding= if it is something else."
        ) from None
    # DOS programs end a file with Ctrl-Z, and others fill its last block with zeros.
    text = _unix(text.replace("\ufeff", "").rstrip("\x1a"))
    if "\0" not in text:
        return text
    end = len(text.rstrip("\0\x1a\n"))
    return _without_padding(text[:end] if text[end : end + 1] == "\n" else text, source)


def is_binary(content: bytes) -> bool:
    """Return whether the content starts with bytes that text of one byte a letter rarely has."""
    return b"\0" in content[:_SAMPLE] or _CONTROL.search(content, 0, _SAMPLE) is not None


def _without_padding(text: str, source: str) -> str:
    """Drop the zero bytes that pad fields. In a few rows of numbers they stand for lost data."""
    lines = text.split("\n")
    binary = _CONTROL.search(text[:_SAMPLE].encode(errors="replace")) is not None
    rows = [i for i, line in enumerate(lines) if _ROW.match(line)]
    regular = len(rows) > 2 and all("\0" in lines[i] for i in rows[1:-1])
    for index, line in enumerate(lines):
        if "\0" not in line:
            continue
        bare = _PADDING.sub("", line)
        lines[index] = _ZEROS.sub(" ", bare)
        # A serial number may be padded too, and is known by the words below it.
        title = index < 2 and _WORDS.match("".join(lines[index + 1 : index + 2]))
        # Zeros between words and a row of numbers have taken the place of lines.
        words = _WORDS.match(line) and not _LOST_LINES.search(line)
        if binary or not (words or ((regular or title) and "\0" not in bare)):
            raise ValueError(
                f"{source}, line {index + 1} holds zero bytes: the file is damaged, or in a "
                "binary format that is not known. Export it as text, or pass encoding= if it is."
            )
    return "\n".join(lines)


def _unix(text: str) -> str:
    # CR CR LF is a CRLF that was written through Windows' text mode.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _unmarked(content: bytes, source: str) -> str:
    head = content[:_SAMPLE]
    if b"\0" in head:
        # In UTF-16 every digit has a zero byte, always on the same side.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) > len(head) / 8:
            return "utf-16-be" if even > odd else "utf-16-le"
        if _CONTROL.search(head):
            return "latin-1"  # never fails, so that the error is the one for a binary file
    try:
        content.decode()
    except UnicodeDecodeError:
        return _code_page(content, source)
    return "utf-8"


def _code_page(content: bytes, source: str) -> str:
    """Choose by unit symbols, then by Western spelling, and only then by statistics.

    A table often has one or two bytes beyond ASCII, which is too few for a statistical guess.
    """
    lines = content.splitlines()
    foreign = [i for i, line in enumerate(lines) if not line.isascii()]
    sample = b"\n".join(lines[i][:_SAMPLE] for i in foreign[:200])
    western = sample.decode("cp1252", "replace")

    def units(page: str) -> int:
        text = sample.decode(page, "replace")
        # The Macintosh's Ω is the ½ of Windows, which is a likelier thing to stand alone.
        found = sum(page != "mac_roman" or len(unit[0]) > 1 for unit in _UNIT.finditer(text))
        return -1 if "\ufffd" in text else found

    if _UTF8_LETTER.search(sample):
        return "utf-8"  # with a damaged byte, whose line the error will name
    best = max(_WITH_SYMBOLS, key=units)
    if best != "cp1252" and units(best) > 0:
        return best
    if not _NOT_WESTERN.search(western):
        return "cp1252"
    if sum(byte > 127 for byte in sample) >= _BYTES_FOR_A_GUESS:
        from charset_normalizer import from_bytes

        guess = from_bytes(sample, cp_isolation=_WINDOWS).best()
        if guess is not None and guess.coherence >= 0.3:
            return guess.encoding
    raise ValueError(
        f"{source}, line {foreign[0] + 1} is not UTF-8, and its code page is not certain. "
        "Pass encoding=, such as 'cp1252' (Western), 'cp1251' (Cyrillic) or 'cp932' (Japanese)."
    )
