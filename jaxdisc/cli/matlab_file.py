"""Read a VAR's matrices, or one matrix of observations, from a MATLAB file."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxdisc.base.limits import format_bytes
from jaxdisc.cli import process_file
from jaxdisc.cli.text import MOST_UNPACKED, limited_bytes
from jaxdisc.inputs.table import Column, Places, Table

_MOST_BYTES = 2**27


def _unpacked_size(raw: bytes) -> int:
    """The bytes that a MATLAB file's compressed variables take, counted only up to the limit."""
    size, start, order = 0, 128, "<" if raw[126:128] == b"IM" else ">"
    while raw[126:128] in (b"IM", b"MI") and start + 8 <= len(raw) and size <= MOST_UNPACKED:
        kind, length = struct.unpack_from(f"{order}II", raw, start)
        if kind == 15:
            size += len(
                zlib.decompressobj().decompress(raw[start + 8 : start + 8 + length], MOST_UNPACKED + 1)
            )
        start += 8 + length
    return size


def _matlab_variables(path: Path) -> dict[str, Any]:
    """The variables of a MATLAB file, without its objects, such as strings and function handles."""
    from scipy.io import loadmat, matlab

    raw = limited_bytes(path, _MOST_BYTES)
    try:
        large = _unpacked_size(raw) > MOST_UNPACKED
        content = {} if large else loadmat(io.BytesIO(raw), simplify_cells=True)
    except Exception as error:  # SciPy raises many kinds for a file that it cannot read.
        raise ValueError(
            f"{path} is damaged, or is in MATLAB's format 7.3: save it with save(file, '-v7')."
        ) from error
    if large or any(
        8 * np.prod(x.shape, dtype=float) > MOST_UNPACKED for x in content.values() if hasattr(x, "toarray")
    ):
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(MOST_UNPACKED)}: save the VAR alone."
        )
    objects = (matlab.MatlabOpaque, matlab.MatlabObject, matlab.MatlabFunction)
    return {
        key: x.toarray() if hasattr(x, "toarray") else x
        for key, x in content.items()
        if not key.startswith("__") and key != "None" and not isinstance(x, objects)
    }


def read_matlab(path: Path) -> dict[str, Any] | Table:
    """A process's table from a file with its parameters, or the data from one with a single matrix."""
    content = _matlab_variables(path)
    if len(content) == 1 and isinstance(only := next(iter(content.values())), dict):
        content = only
    elif (
        len(content) == 1
        and isinstance(only, np.ndarray)
        and only.ndim in (1, 2)
        and only.size
        and len(only) > np.size(only[0])
    ):
        columns = [Column(None, x) for x in only.reshape(len(only), -1).T]
        return Table(columns, where=Places("row", range(1, len(only) + 1)))
    table = process_file.canonical(content)
    if "coefs" in table and "cov" not in table and np.ndim(table.get("sigma", 0)) == 2:
        table["cov"] = table.pop("sigma")
    if not table.keys() & {"coefs", "rho"}:
        raise ValueError(
            f"{path} holds {', '.join(content) or 'nothing'}, but no VAR: save coefs and cov, or B and Psi."
        )
    if "cov" in table:
        cov, coefs = np.atleast_2d(table["cov"], table["coefs"])
        # MATLAB users put the lags last, or side by side.
        if coefs.ndim == 3 and coefs.shape[:2] == cov.shape:
            coefs = np.moveaxis(coefs, 2, 0)
        elif coefs.ndim == 2 and len(coefs) == len(cov) < coefs.shape[1] and not coefs.shape[1] % len(cov):
            coefs = coefs.reshape(len(cov), -1, len(cov)).swapaxes(0, 1)
        # A saved workspace holds other variables too. One that may be the constant must not be passed over.
        known = {"intercept", "mean", "mu", "c", "const", "constant", "names", *process_file.SETTINGS} - {"n"}
        table = {key: x for key, x in table.items() if key in known} | {"coefs": coefs, "cov": cov}
    return {
        key: [x.strip() if isinstance(x, str) else x for x in value.tolist()]
        if isinstance(value, np.ndarray)
        else value
        for key, value in table.items()
    }
