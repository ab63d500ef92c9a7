"""Read the text of a file, whatever its line endings and in any of the usual encodings."""

import math
import re
from pathlib import Path

from jaxdisc.base.limits import format_bytes

# Compressed formats are held to this once unpacked.
MOST_UNPACKED = 2**28
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def limited_bytes(path: Path, most: int) -> bytes:
    """A file's content, or an error if it has over `most` bytes."""
    with path.open("rb") as stream:
        raw = stream.read(most + 1)
    if len(raw) > most:
        raise ValueError(
            f"{path} is past the limit of {format_bytes(most)} for such a file: split it, or use the library."
        )
    return raw


def _line_ends(found: re.Match) -> str:
    """Carriage returns before a line feed are part of it. Without one, each ends a line."""
    return "\n" if found[0].endswith("\n") else "\n" * len(found[0])


def read_text(path: Path, most: int) -> str:
    """The text of a file of at most `most` bytes, with lines that end in a line feed."""
    from charset_normalizer import from_bytes

    raw = limited_bytes(path, most)
    # A table is mostly digits and punctuation, so no text is refused for looking unlike prose.
    match = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False).best()
    if match is None or "\0" in str(match):
        raise ValueError(f"{path} is not text in UTF-8, UTF-16 or cp1252. Save it as UTF-8.")
    text = re.sub(r"\r+\n?", _line_ends, str(match))
    # Drop the end-of-file mark of DOS, and any byte-order mark that is left.
    return text.removesuffix("\x1a").lstrip("\ufeff")
