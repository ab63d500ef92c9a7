"""Read the text of a file, however it was saved.

Spreadsheets and editors save in several encodings and with several line endings, and users seldom know which.
`read_text` takes UTF-8, UTF-16, UTF-32 and Windows' Western code page, cp1252. Nearly any bytes are valid cp1252, so
the user is told when it is assumed, and which East Asian encodings would fit as well.
"""

import codecs
import re
from pathlib import Path

from jaxdisc.base.limits import format_bytes

# Compressed formats are held to this once unpacked.
MOST_UNPACKED = 2**28
# East Asian encodings, which are not read, and their names in a message.
_DOUBLE_BYTE = {"cp932": "cp932 (Shift JIS)", "gbk": "GBK", "cp949": "cp949", "big5": "Big5"}
# The little-endian mark of UTF-32 starts with that of UTF-16, so it must be tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def limited_bytes(path: Path, most: int) -> bytes:
    """A file's content, or an error if it has over `most` bytes."""
    with path.open("rb") as stream:
        raw = stream.read(most + 1)
    if len(raw) > most:
        raise ValueError(
            f"{path} is past the limit of {format_bytes(most)} for such a file: split it, or use the library."
        )
    return raw


def other_encodings(raw: bytes) -> str:
    """A sentence on the East Asian encodings that these bytes may be in. It is empty if they fit none, or fit UTF-8."""

    def fits(encoding: str) -> bool:
        return raw.decode(encoding, "ignore").encode(encoding, "ignore") == raw

    if fits("utf-8") or b"\0" in raw:
        return ""
    # Western letters with accents stand alone, while these come in runs.
    if not re.search(rb"[\x80-\xff].?[\x80-\xff]|[\x81-\x9f]\\", raw):
        return ""
    names = [name for encoding, name in _DOUBLE_BYTE.items() if fits(encoding)]
    if not names:
        return ""
    return f" Its encoding may be {' or '.join(names)}, which cannot be read: save it as UTF-8."


def _announce_code_page(path: Path, raw: bytes) -> None:
    """Say that a file is read as cp1252, or refuse it if some of its letters are valid UTF-8."""
    others = other_encodings(raw)
    has_utf8_letters = not raw.decode(errors="ignore").isascii()
    if has_utf8_letters:
        if others:
            raise ValueError(f"{path} is not UTF-8.{others}")
        raise ValueError(f"{path} mixes UTF-8 with another encoding: save it again as UTF-8.")
    print(f"{path} is not UTF-8, so its letters are read as Western European (cp1252).{others}")


def _encodings_to_try(raw: bytes) -> tuple[str, ...]:
    """The encodings that a file's first bytes allow, the likeliest first."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return (encoding,)
    # In UTF-16, one of the two bytes of an ASCII character is zero.
    if b"\0" in raw[:2]:
        return ("utf-16-be",) if raw[0] == 0 else ("utf-16-le",)
    return ("utf-8-sig", "cp1252")


def _line_ends(found: re.Match) -> str:
    """Carriage returns before a line feed are part of it. Without one, each ends a line."""
    return "\n" if found[0].endswith("\n") else "\n" * len(found[0])


def read_text(path: Path, most: int) -> str:
    """The text of a file of at most `most` bytes, with lines that end in a line feed."""
    raw = limited_bytes(path, most)
    for encoding in _encodings_to_try(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            continue
        if encoding == "cp1252":
            _announce_code_page(path, raw)
        if "\r" in text:
            text = re.sub(r"\r+\n?", _line_ends, text)
        # Drop the end-of-file mark of DOS, and any byte-order mark that is left.
        return text.removesuffix("\x1a").lstrip("\ufeff")
    advice = other_encodings(raw) or " Save it as UTF-8."
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or cp1252.{advice}")
