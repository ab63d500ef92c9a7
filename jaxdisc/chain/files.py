"""Chains in files and in other libraries. The formats are described in docs/chain.md."""

import csv
import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import jax.numpy as jnp
import numpy as np

from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import warn
from jaxdisc.base.files import optional, replacing
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout

FORMAT_VERSION = 1
# A .npz also holds P up to this many states, for readers without jaxdisc.
_DENSE_COPY = 1000


def _write_npz(chain: Chain, stream: BinaryIO) -> None:
    about = {
        "method": chain.method,
        "moments": chain.moments,
        "names": chain.names,
        "given": chain._layout.given,
    }
    arrays: dict[str, Any] = {
        f"factor_{k}": chain._layout.unmerge(factor) for k, factor in enumerate(chain.factors)
    }
    if chain.n_states <= _DENSE_COPY:
        arrays["P"] = chain.P
    arrays.update(states=chain.states, matched=chain.matched, shape=chain.shape, about=json.dumps(about))
    np.savez(stream, format_version=FORMAT_VERSION, **arrays)


def _write_mat(chain: Chain, stream: BinaryIO) -> None:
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


def _write_csv(chain: Chain, stream: BinaryIO) -> None:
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


def save(chain: Chain, path: str | os.PathLike[str]) -> None:
    """Write a chain in the format that the path's ending names."""
    if is_traced(chain):
        raise TypeError("A traced chain cannot be saved: return it from the jitted function, then save it.")
    target = checked_path(path)
    with replacing(target) as stream:
        WRITERS[target.suffix.lower()](chain, stream)


def _read_npz(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def _rebuild(arrays: dict[str, np.ndarray]) -> Chain:
    about = json.loads(str(arrays["about"]))
    layout = Layout(tuple(arrays["shape"].tolist()), tuple(tuple(axes) for axes in about["given"]))
    factors = [arrays[f"factor_{k}"] for k in range(len(layout.shape))]
    for k, (factor, given) in enumerate(zip(factors, layout.given, strict=True)):
        now, ahead = factor.shape[: len(factors)], factor.shape[len(factors) :]
        fits = all(size in (1, full) for size, full in zip(now, layout.shape, strict=True))
        if not fits or ahead != tuple(layout.shape[axis] for axis in (*given, k)):
            raise ValueError(f"factor_{k} has shape {factor.shape}, which does not fit the grid")
        if (factor < 0).any() or (abs(factor.sum(-1) - 1) > 1e-3).any():
            raise ValueError(f"the rows of factor_{k} are not probabilities")
    states, matched = arrays["states"], arrays["matched"]
    if states.ndim > 2 or not len(states) == matched.size == math.prod(layout.shape):
        raise ValueError("its states do not fit the grid")
    names = about["names"] and tuple(about["names"])
    values = (
        [jnp.asarray(factor) for factor in factors],
        jnp.asarray(states),
        jnp.asarray(matched, jnp.int32),
    )
    return Chain(layout, *values, about["method"], about["moments"], names)


def load(path: str | os.PathLike[str]) -> Chain:
    """Read a chain that `Chain.save` wrote to a `.npz` file."""
    try:
        arrays = _read_npz(path)
        version = int(arrays["format_version"])
        chain = _rebuild(arrays) if version <= FORMAT_VERSION else None
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"path={os.fspath(path)!r} is damaged, or is not a .npz file that jaxdisc saved ({cause}): "
            "save the chain again as .npz."
        ) from error
    if chain is None:
        raise ValueError(
            f"path={os.fspath(path)!r} has format version {version}, and this jaxdisc reads up to "
            f"{FORMAT_VERSION}: upgrade jaxdisc."
        )
    if chain.dtype != arrays["factor_0"].dtype:
        warn(
            f"{os.fspath(path)} holds float64, which JAX has rounded to float32. To keep every digit, call "
            "jax.config.update('jax_enable_x64', True) first.",
            UserWarning,
        )
    return chain


def to_quantecon(chain: Chain) -> Any:
    """A `quantecon.MarkovChain` in float64."""
    quantecon = optional("quantecon", "Chain.to_quantecon")
    return quantecon.MarkovChain(
        np.array(chain.P, np.float64), state_values=np.array(chain.states, np.float64)
    )
