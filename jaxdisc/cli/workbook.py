"""The rows of an Excel workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxdisc.base.files import optional
from jaxdisc.base.limits import format_bytes
from jaxdisc.cli.text import MOST_UNPACKED, limited_bytes
from jaxdisc.inputs import cells

_MOST_BYTES, _MOST_CELLS = 2**25, 2**25
# Cells that have only a format, and rows that then have nothing. openpyxl would pad the sheet out to each of them.
_EMPTY_CELL = re.compile(rb'<(\w*:?c) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
_EMPTY_ROW = re.compile(rb'<(\w*:?row) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
# A formula without a result, which openpyxl would give as an empty cell. A result of empty text is marked "str".
_UNSAVED = re.compile(
    rb'<c (?![^<>]*t="str")(r="\w+")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


class _TooLarge(Exception):
    pass


def _tidied(raw: bytes) -> io.BytesIO:
    """The workbook without empty cells, and with a mark for each formula that has no result."""
    source, tidy = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO()
    if sum(entry.file_size for entry in source.infolist()) > MOST_UNPACKED:
        raise _TooLarge
    with zipfile.ZipFile(tidy, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            content = source.read(name)
            if "worksheets/" in name:
                content = _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", content))
                content = _UNSAVED.sub(rb'<c \1 t="str"><v>%b</v></c>' % cells.UNSAVED.encode(), content)
            target.writestr(name, content)
    return tidy


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()
    count = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + len(row) + 1) > _MOST_CELLS:
            raise _TooLarge
        if row:
            yield line, ["" if x is None else x for x in row]


def _candidates(sheets: list[Any], name: str | None) -> list[Any]:
    """The sheet with this name, in any case, or without a name all that are visible."""
    if name is None:
        return [x for x in sheets if x.sheet_state == "visible"]
    exact = [x for x in sheets if x.title == name]
    return exact or [x for x in sheets if x.title.strip().casefold() == name.strip().casefold()]


def _has_numbers(rows: list[tuple[int, list[Any]]]) -> bool:
    return sum(any(cells.is_number(x) or x == cells.UNSAVED for x in row) for _, row in rows[:300]) > 3


def read_sheet(path: Path, name: str | None = None) -> tuple[list[tuple[int, list[Any]]], str, list[str]]:
    """A sheet's numbered rows, its name, and the others' names. By default it is the first visible one with numbers."""
    openpyxl, raw = optional("openpyxl", "Reading .xlsx"), limited_bytes(path, _MOST_BYTES)
    try:
        sheets = openpyxl.load_workbook(_tidied(raw), read_only=True, data_only=True).worksheets
        for sheet in _candidates(sheets, name):
            rows = list(_rows(sheet))
            if name is not None or _has_numbers(rows):
                return rows, sheet.title, [x.title for x in sheets if x is not sheet]
    except _TooLarge:
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(MOST_UNPACKED)} or {_MOST_CELLS:,} cells: save "
            "the data alone."
        ) from None
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each raise kinds of their own.
        raise ValueError(
            f"{path} is not an Excel workbook, or is damaged ({error!r:.80}): save it again as .xlsx or .csv."
        ) from error
    choice = f"one of {', '.join(repr(x.title) for x in sheets)} with --sheet"
    if name is not None:
        raise ValueError(f"{path} has no sheet {name!r}: choose {choice}.")
    raise ValueError(
        f"{path} has no visible sheet with numbers: it needs a column per variable, and a row per period."
        + f" To read a sheet all the same, choose {choice}." * (len(sheets) > 1)
    )
