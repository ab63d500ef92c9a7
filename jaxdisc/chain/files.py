"""Write chains to files. The formats are described in docs/chain.md."""

import csv
import io
import json
import os
import zlib
from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxdisc.base.checks import is_traced, one_of
from jaxdisc.base.files import replacing
from jaxdisc.chain import ages, export
from jaxdisc.chain.stored import Stored

FORMAT_VERSION = 3
# A .npz also holds P up to this many states, for readers without jaxdisc.
_DENSE_COPY = 1000


def checksum(arrays: Sequence[Any]) -> int:
    """A number that shows whether the factors and the states are as they were saved."""
    return reduce(lambda total, array: zlib.crc32(np.ascontiguousarray(array).data, total), arrays, 0)


def _write_npz(chain: Stored, stream: BinaryIO) -> None:
    about: dict[str, Any] = {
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
    keys = (
        ["factor_0", "successors"]
        if chain._layout.sparse
        else [f"factor_{k}" for k in range(len(chain.shape))]
    )
    arrays: dict[str, Any] = dict(zip(keys, map(chain._layout.unmerge, chain.factors), strict=True))
    about["checksum"] = checksum([*arrays.values(), chain.states])
    arrays |= {f"shares_{k}": x for k, x in zip(chain._layout.permanent, chain._shares, strict=True)}
    if chain.n_states <= _DENSE_COPY:
        arrays["P"] = chain.P
    arrays.update(states=chain.states, matched=chain.matched, shape=chain.shape, about=json.dumps(about))
    # A chain gets the earliest format that holds it, so that earlier releases can open as many as possible.
    np.savez(stream, format_version=3 if chain._layout.sparse else 2 if chain._shares else 1, **arrays)


def _write_mat(chain: Stored, stream: BinaryIO, layout: str | None = None) -> None:
    from scipy.io import savemat

    width = ages.within(chain._layout).n_states * 8 if layout else chain.n_states * chain.dtype.itemsize
    sparse = export.stays_sparse(chain) and not layout
    if chain.n_states * (12 * chain.factors[0].shape[1] + 4 if sparse else width) >= 2**31:
        raise ValueError(f"A .mat file cannot hold P for {chain.n_states:,} states: save a .npz, or lower n.")
    if layout:
        content = export.vfi(chain)
    else:
        matrix = export.sparse_matrix(chain) if sparse else np.asarray(chain.P)
        content = {"P": matrix, "states": np.asarray(chain.states), "matched": np.asarray(chain.matched)}
    if chain.names:
        names = [x for k, x in enumerate(chain.names) if not layout or k != chain._age]
        content["names"] = np.array(names, dtype=object)
    savemat(stream, content, oned_as="column")


def _as_text(cell: str) -> str:
    """A cell that a spreadsheet shows as text and does not run as a formula."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return "'" + cell if is_formula else cell


def _write_csv(chain: Stored, stream: BinaryIO) -> None:
    states = np.asarray(chain.states).reshape(chain.n_states, -1)
    names = chain.names or [f"x{k + 1}" for k in range(states.shape[1])]
    if export.stays_sparse(chain):
        chances, successors = (np.asarray(chain._layout.gather(x)) for x in chain.factors)
        parts = {"to": successors + 1, "p": chances}
    else:
        parts = {"p": np.asarray(chain.P)}
    header, numbered = io.StringIO(), [f"{key}{j + 1}" for key, x in parts.items() for j in range(x.shape[1])]
    csv.writer(header).writerow([*map(_as_text, names), *numbered])
    text = header.getvalue()
    # Without a byte-order mark, Excel on Windows does not take the names for UTF-8.
    stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig")[:-2] + b"\n")
    np.savetxt(stream, np.hstack([states, *parts.values()]), fmt="%.17g", delimiter=",")


WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}


def checked_path(path: str | os.PathLike[str], layout: str | None = None) -> Path:
    """A path whose ending names a format that has this layout."""
    if layout is not None and one_of("layout", layout, ["vfi"]) and Path(path).suffix.lower() != ".mat":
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
