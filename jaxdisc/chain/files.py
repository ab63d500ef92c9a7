"""Write chains to files. The formats are described in docs/chain.md and docs/internals.md.

A `.npz` keeps the factors and every label, so `loading.py` can rebuild the chain from it. A `.mat` and a `.csv` are for
other programs, and hold the states with the transition matrix. Start at `save`, at the end, which picks the writer from
the ending of the path.
"""

import csv
import io
import json
import os
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxdisc.base.checks import is_traced, one_of
from jaxdisc.base.files import replacing
from jaxdisc.chain import ages, export
from jaxdisc.chain.stored import Stored

FORMAT_VERSION = 4
# A .npz also holds P up to this many states, for readers without jaxdisc.
_DENSE_COPY = 1000
# An array in a .mat file must be smaller than this.
_MAT_BYTES = 2**31


def checksum(arrays: Sequence[object]) -> int:
    """A number that shows whether the factors and the states are as they were saved."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def _write_npz(chain: Stored, stream: BinaryIO) -> None:
    """Write the arrays as they are, and the labels as JSON under `about`."""
    about: dict[str, object] = {
        "method": chain.method,
        "moments": chain.moments,
        "names": chain.names,
        "given": chain._layout.given,
        "discrete": chain._discrete,
        "auxiliary": chain._auxiliary,
        "categories": chain._categories,
    }
    if chain._layout.age is not None:
        about["age"] = {"axis": chain._layout.age, "column": chain._age}
    if chain._shares:
        about["permanent"] = chain._layout.permanent
    if chain._layout.by_variable:
        about["by_variable"] = True
    if chain._announced:
        about["announced"] = float(chain._announced)
    # A chain gets the earliest format that holds it, so that earlier releases can open as many files as possible.
    version, factors = chain._storage.saved()
    arrays: dict[str, Any] = dict(factors)
    about["checksum"] = checksum([*arrays.values(), chain.states])
    arrays |= {f"shares_{k}": x for k, x in zip(chain._layout.permanent, chain._shares, strict=True)}
    if chain.n_states <= _DENSE_COPY:
        arrays["P"] = chain.P
    arrays.update(states=chain.states, matched=chain.matched, shape=chain.shape, about=json.dumps(about))
    np.savez(stream, format_version=max(version, 2 if chain._shares else 1), **arrays)


def _write_mat(chain: Stored, stream: BinaryIO, layout: str | None = None) -> None:
    """Write a MATLAB file, with the arrays of VFI Toolkit if there is a `layout`."""
    from scipy.io import savemat

    rows = None if layout else chain._storage.exported()
    if layout:
        row_bytes = ages.within(chain._layout).n_states * 8
    elif rows:
        # Each entry takes a float64 and an index of four bytes, and each row an offset of four.
        row_bytes = 12 * chain._storage.width + 4
    else:
        row_bytes = chain.n_states * chain.dtype.itemsize
    if chain.n_states * row_bytes >= _MAT_BYTES:
        raise ValueError(f"A .mat file cannot hold P for {chain.n_states:,} states: save a .npz, or lower n.")
    if layout:
        content = export.vfi(chain)
    else:
        # MATLAB's sparse matrices are always double, and it will not multiply one by a single.
        matrix = export.sparse_matrix(rows) if rows else np.asarray(chain.P)
        states = np.asarray(chain.states, matrix.dtype)
        content = {"P": matrix, "states": states, "matched": np.asarray(chain.matched)}
    if chain.names:
        # In the toolkit's layout the age is a dimension, and not a variable.
        names = [x for k, x in enumerate(chain.names) if not layout or k != chain._age]
        content["names"] = np.array(names, dtype=object)
    savemat(stream, content, oned_as="column")


def _as_text(cell: str) -> str:
    """A cell that a spreadsheet shows as text and does not run as a formula."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return "'" + cell if is_formula else cell


def _write_csv(chain: Stored, stream: BinaryIO) -> None:
    """Write a line for each state: its values, its successors counted from 1 if it is sparse, and its probabilities."""
    states = np.asarray(chain.states).reshape(chain.n_states, -1)
    names = chain.names or [f"x{k + 1}" for k in range(states.shape[1])]
    if rows := chain._storage.exported():
        chances, successors = map(np.asarray, rows)
        parts = {"to": successors + 1, "p": chances}
    else:
        parts = {"p": np.asarray(chain.P)}
    numbered = []
    for prefix, table in parts.items():
        numbered += [f"{prefix}{j + 1}" for j in range(table.shape[1])]
    header = io.StringIO()
    csv.writer(header).writerow([*map(_as_text, names), *numbered])
    text = header.getvalue()
    # Without a byte-order mark, Excel on Windows does not take the names for UTF-8.
    encoding = "ascii" if text.isascii() else "utf-8-sig"
    # The header must end its line as NumPy ends the others.
    stream.write(text.encode(encoding).removesuffix(b"\r\n") + b"\n")
    np.savetxt(stream, np.hstack([states, *parts.values()]), fmt="%.17g", delimiter=",")


WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}


def checked_path(path: str | os.PathLike[str], layout: str | None = None) -> Path:
    """A path whose ending names a format that has this layout."""
    if layout is not None:
        one_of("layout", layout, ["vfi"])
        if Path(path).suffix.lower() != ".mat":
            raise ValueError(
                f"layout={layout!r} is for MATLAB, but the file is {os.fspath(path)!r}: end it in .mat."
            )
    if Path(path).suffix.lower() not in WRITERS:
        raise ValueError(f"path={os.fspath(path)!r} has no known ending: use one of {', '.join(WRITERS)}.")
    return Path(path)


def save(chain: Stored, path: str | os.PathLike[str], layout: str | None) -> None:
    """Write a chain in the format that the path's ending names."""
    if is_traced(chain):
        raise TypeError("A traced chain cannot be saved: return it from the jitted function, then save it.")
    target = checked_path(path, layout)
    write: Any = partial(_write_mat, layout=layout) if layout else WRITERS[target.suffix.lower()]
    with replacing(target) as stream:
        write(chain, stream)
