"""Results that print as a table, render in a notebook and convert to pandas."""

import html
import math
from typing import Any

from jaxdisc.base.files import optional

Cell = str | float | complex | None


def _text(cell: Cell, style: str) -> str:
    if isinstance(cell, str):
        return cell
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    return format(cell, style)


class Table:
    """A subclass gives a title, column headings with a number format each, and rows that start with a label."""

    _footnotes: tuple[str, ...] = ()

    def _content(self) -> tuple[str, dict[str, str], list[list[Cell]]]:
        raise NotImplementedError

    def _cells(self) -> tuple[str, list[list[str]]]:
        title, columns, rows = self._content()
        body = [
            [_text(cell, style) for cell, style in zip(row, columns.values(), strict=True)] for row in rows
        ]
        return title, [list(columns), *body]

    def __repr__(self) -> str:
        title, rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if k == 0 or name == "note" else str.rjust for k, name in enumerate(rows[0])]
        lines = ["  ".join(pad(x, n) for pad, x, n in zip(pads, row, widths, strict=True)) for row in rows]
        return "\n".join([title, *map(str.rstrip, lines), *self._footnotes])

    def _repr_html_(self) -> str:
        title, (head, *body) = self._cells()

        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        rows = "".join(line("td", row) for row in body)
        caption = f"<caption>{html.escape(title)}</caption>"
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self._footnotes)
        return f"<table>{caption}<thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>{notes}"

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`, indexed by its first column."""
        _, columns, rows = self._content()
        frame = optional("pandas", "to_pandas").DataFrame(rows, columns=list(columns))
        return frame.set_index(next(iter(columns)))
