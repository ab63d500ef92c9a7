"""The text of a file, however it was saved."""

import codecs
import re
from pathlib import Path

from jaxdisc.base.limits import format_bytes

# Compressed formats are held to this once unpacked.
MOST_UNPACKED = 2**28
_DOUBLE_BYTE = {"cp932": "cp932 (Shift JIS)", "gbk": "GBK", "cp949": "cp949", "big5": "Big5"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def limited_bytes(path: Path, most: int) -> bytes:
    """A file's content, unless it is past the limit."""
    with path.open("rb") as stream:
        raw = stream.read(most + 1)
    if len(raw) > most:
        raise ValueError(
            f"{path} is past the limit of {format_bytes(most)} for such a file: split it, or use the library."
        )
    return raw


def other_encodings(raw: bytes) -> str:
    """A sentence that names the East Asian encodings that text which is not UTF-8 may be in, if there are any."""

    def fits(encoding: str) -> bool:
        return raw.decode(encoding, "ignore").encode(encoding, "ignore") == raw

    # Western letters with accents stand alone, while these come in runs.
    if fits("utf-8") or not re.search(rb"[\x80-\xff].?[\x80-\xff]|[\x81-\x9f]\\", raw) or 0 in raw:
        return ""
    names = [name for encoding, name in _DOUBLE_BYTE.items() if fits(encoding)]
    return f" Its encoding may be {' or '.join(names)}, which cannot be read: save it as UTF-8." * bool(names)


def _announce_code_page(path: Path, raw: bytes) -> None:
    others = other_encodings(raw)
    if not raw.decode(errors="ignore").isascii():
        mixed = "mixes UTF-8 with another encoding: save it again as UTF-8."
        raise ValueError(f"{path} is not UTF-8.{others}" if others else f"{path} {mixed}")
    print(f"{path} is not UTF-8, so its letters are read as Western European (cp1252).{others}")


def _line_ends(found: re.Match) -> str:
    return "\n" if found[0].endswith("\n") else "\n" * len(found[0])


def read_text(path: Path, most: int) -> str:
    """UTF-8, UTF-16 or UTF-32 with or without a mark, or else Windows' Western code page. Lines end in a line feed."""
    raw = limited_bytes(path, most)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    for candidate in (encoding, "cp1252") if encoding == "utf-8-sig" else (encoding,):
        try:
            text = raw.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if candidate == "cp1252":
                _announce_code_page(path, raw)
            text = re.sub(r"\r+\n?", _line_ends, text) if "\r" in text else text
            return text.removesuffix("\x1a").lstrip("\ufeff")
    raise ValueError(
        f"{path} is not text in UTF-8, UTF-16 or cp1252.{other_encodings(raw) or ' Save it as UTF-8.'}"
    )
