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


def read_sheet(path: Path) -> tuple[list[tuple[int, list[Any]]], list[str]]:
    """The numbered rows of the first visible sheet that holds numbers, and a note on which of several it is."""
    openpyxl, raw = optional("openpyxl", "Reading .xlsx"), limited_bytes(path, _MOST_BYTES)
    try:
        sheets = openpyxl.load_workbook(_tidied(raw), read_only=True, data_only=True).worksheets
        for sheet in (x for x in sheets if x.sheet_state == "visible"):
            rows = list(_rows(sheet))
            if sum(any(cells.is_number(x) or x == cells.UNSAVED for x in row) for _, row in rows[:300]) > 3:
                return rows, [f"sheet {sheet.title!r}"] * (len(sheets) > 1)
    except _TooLarge:
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(MOST_UNPACKED)} or {_MOST_CELLS:,} cells: save "
            "the data alone."
        ) from None
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each raise kinds of their own.
        raise ValueError(
            f"{path} is not an Excel workbook, or is damaged ({error!r:.80}): save it again as .xlsx or .csv."
        ) from error
    raise ValueError(
        f"{path} has no visible sheet with numbers: it needs a column per variable, and a row per period."
    )
