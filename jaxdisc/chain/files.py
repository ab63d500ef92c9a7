"""Write chains to files, and hand them to other libraries. The formats are described in docs/chain.md."""

import csv
import io
import json
import os
import zlib
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxdisc.base.checks import is_traced
from jaxdisc.base.files import optional, replacing
from jaxdisc.chain.stored import Stored

FORMAT_VERSION = 1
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
    }
    arrays: dict[str, Any] = {
        f"factor_{k}": chain._layout.unmerge(factor) for k, factor in enumerate(chain.factors)
    }
    about["checksum"] = checksum([*arrays.values(), chain.states])
    if chain.n_states <= _DENSE_COPY:
        arrays["P"] = chain.P
    arrays.update(states=chain.states, matched=chain.matched, shape=chain.shape, about=json.dumps(about))
    np.savez(stream, format_version=FORMAT_VERSION, **arrays)


def _write_mat(chain: Stored, stream: BinaryIO) -> None:
    from scipy.io import savemat

    if chain.n_states**2 * chain.dtype.itemsize >= 2**31:
        raise ValueError(f"A .mat file cannot hold P for {chain.n_states:,} states: save a .npz, or lower n.")
    content = {name: np.asarray(getattr(chain, name)) for name in ("P", "states", "matched")}
    if chain.names:
        content["names"] = np.array(chain.names, dtype=object)
    savemat(stream, content, oned_as="column")


def _as_text(cell: str) -> str:
    """A cell that a spreadsheet shows as text and does not run as a formula."""
    return (
        "'" + cell
        if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        else cell
    )


def _write_csv(chain: Stored, stream: BinaryIO) -> None:
    states = np.asarray(chain.states).reshape(chain.n_states, -1)
    names = chain.names or [f"x{k + 1}" for k in range(states.shape[1])]
    header = io.StringIO()
    csv.writer(header).writerow([*map(_as_text, names), *(f"p{j + 1}" for j in range(chain.n_states))])
    stream.write(header.getvalue().encode()[:-2] + b"\n")
    np.savetxt(stream, np.hstack([states, np.asarray(chain.P)]), fmt="%.17g", delimiter=",")


WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}


def checked_path(path: str | os.PathLike[str]) -> Path:
    """A path whose ending names a format."""
    if Path(path).suffix.lower() not in WRITERS:
        raise ValueError(f"path={os.fspath(path)!r} has no known ending: use one of {', '.join(WRITERS)}.")
    return Path(path)


def save(chain: Stored, path: str | os.PathLike[str]) -> None:
    """Write a chain in the format that the path's ending names."""
    if is_traced(chain):
        raise TypeError("A traced chain cannot be saved: return it from the jitted function, then save it.")
    target = checked_path(path)
    with replacing(target) as stream:
        WRITERS[target.suffix.lower()](chain, stream)


def to_numpy(chain: Stored) -> tuple[np.ndarray, np.ndarray]:
    """The states and the matrix in float64."""
    if is_traced(chain):
        raise TypeError("A traced chain has no NumPy arrays: return it from the jitted function first.")
    states, matrix = np.array(chain.states, np.float64), np.array(chain.P, np.float64)
    return states, matrix if chain.dtype == np.float64 else matrix / matrix.sum(-1, keepdims=True)


def to_quantecon(chain: Stored) -> Any:
    """A `quantecon.MarkovChain` in float64."""
    states, matrix = to_numpy(chain)
    return optional("quantecon", "Chain.to_quantecon").MarkovChain(matrix, state_values=states)
