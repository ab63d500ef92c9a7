"""Read processes from TOML and JSON files. The format is described in docs/command-line.md."""

import inspect
import io
import json
import re
import struct
import tomllib
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxdisc.base.checks import one_of
from jaxdisc.base.limits import format_bytes
from jaxdisc.cli.text import MOST_UNPACKED, limited_bytes, other_encodings, read_text
from jaxdisc.inputs.table import Column, Places, Table
from jaxdisc.processes.ar import AR, ARMA
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.cir import CIR
from jaxdisc.processes.kernel import KernelProcess
from jaxdisc.processes.life_cycle import LifeCycleAR1, LifeCycleVAR
from jaxdisc.processes.resilience import Resilience
from jaxdisc.processes.shocks import GaussianMixture, LogNormal, Normal, StudentT
from jaxdisc.processes.switching import SwitchingVAR
from jaxdisc.processes.var import VAR
from jaxdisc.processes.volatility import StochasticVolatility

# --- Read processes from TOML and JSON files. The format is described in docs/command-line.md.


PROCESSES: tuple[type, ...] = (
    AR1,
    VAR,
    AR,
    ARMA,
    StochasticVolatility,
    CIR,
    LifeCycleAR1,
    KernelProcess,
    Resilience,
    SwitchingVAR,
    LifeCycleVAR,
)
_SHOCKS: tuple[type, ...] = (Normal, GaussianMixture, StudentT, LogNormal)
# Keys that say how to discretize, and keys that only describe.
SETTINGS = ("n", "method", "grid", "moments", "span", "tol", "distribution_tol", "max_states")
_NOTES = ("name", "source", "description")
# Keys that hold the processes, and keys whose table is a shock.
_LISTS, _NESTED = ("process", "processes"), ("shock", "initial")
_MATLAB = {"B": "coefs", "b": "intercept", "A": "coefs"}
_OTHER_NAMES = {"psi": "cov"}
_MOST_BYTES, _MOST_DEPTH = 2**24, 32


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"the key {next(key for key in keys if keys.count(key) > 1)!r} occurs twice: keep one"
        )
    return dict(pairs)


def _depth(value: Any, limit: int) -> int:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) and limit else ()
    nested = [x for x in inner if isinstance(x, dict | list)] if limit else []
    return 1 + max((_depth(x, limit - 1) for x in nested), default=0)


def _parse(path: Path) -> Any:
    text = read_text(path, _MOST_BYTES)
    is_json = path.suffix.lower() == ".json" or (
        path.suffix.lower() != ".toml" and re.match(r"\s*\[?\s*\{", text)
    )
    too_deep = ValueError(
        f"{path} nests brackets or tables past the limit of {_MOST_DEPTH}: no process needs over 6."
    )
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ValueError(
            f"{path} is not valid TOML or JSON: {error}.{other_encodings(path.read_bytes())}"
        ) from error
    if _depth(content, _MOST_DEPTH) > _MOST_DEPTH:
        raise too_deep
    return content


def canonical(table: dict[str, Any]) -> dict[str, Any]:
    """A table with each key in its canonical spelling. MATLAB's `B` and `b` differ only in case, so they go first."""
    pairs = [
        (_MATLAB.get(key) or key.strip().lower().replace("-", "_").replace(" ", "_"), x)
        for key, x in table.items()
    ]
    return _without_repeats([(_OTHER_NAMES.get(key, key), x) for key, x in pairs])


def overridden(settings: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Both tables, with the later one winning. Its way to size the grid replaces the other's."""
    sizes = {"n", "tol", "distribution_tol", "max_states"}
    return {key: x for key, x in settings.items() if not (key in sizes and sizes & later.keys())} | later


def _members(path: Path, content: Any) -> dict[str, Any] | list[dict[str, Any]]:
    """One process's table, or those of many, each with what stands at the top."""
    shared: dict[str, Any] = {}
    if isinstance(content, dict):
        tables = {key: x for key, x in content.items() if isinstance(x, dict) and key.lower() not in _NESTED}
        top = canonical({key: x for key, x in content.items() if key not in tables or key.lower() in _LISTS})
        listed = [top.pop(key) for key in _LISTS if key in top]
        if not listed and not tables:
            content = top if top.keys() - {*SETTINGS, *_NOTES} else None
        else:
            shared = {key: x for key, x in top.items() if key not in _NOTES}
            named = [
                {"name": name} | canonical(x) for name, x in tables.items() if name.lower() not in _LISTS
            ]
            content = listed[0] if len(listed) == 1 and not named else None if listed else named
    if isinstance(content, dict):
        return overridden(shared, canonical(content))
    if not isinstance(content, list) or not content or not all(isinstance(table, dict) for table in content):
        raise ValueError(f"{path} holds no process: write its parameters, such as rho = 0.9 and sigma = 0.1.")
    return [overridden(shared, canonical(table)) for table in content]


def read(path: Path) -> dict[str, Any] | list[tuple[str, dict[str, Any]]]:
    """One process's table, or the names and tables of many. What stands at the top applies to each of many."""
    content = _members(path, _parse(path))
    if isinstance(content, dict):
        return content
    names = [str(table.get("name", f"{k:0{len(str(len(content)))}}")) for k, table in enumerate(content, 1)]
    seen = set()
    for name in names:
        if not name.strip() or ".." in re.split(r"[/\\]", name):
            raise ValueError(f"name={name!r} cannot name a file: it is empty, or points to another folder.")
        if name.casefold() in seen:
            raise ValueError(f"name={name!r} is a duplicate: give each process its own.")
        seen.add(name.casefold())
    return list(zip(names, content, strict=True))


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def _nested(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_nested(key, item) for item in value]
    if not isinstance(value, dict):
        return value
    table, known = (canonical(value), {x for kind in _SHOCKS for x in inspect.signature(kind).parameters})
    above = {*SETTINGS, "rho", "coefs", "ma", "intercept", "ages", "drift", "regimes"} - known
    if stray := next((x for x in table if x in above), None):
        raise ValueError(
            f"{stray!r} stands inside the {key} table, but belongs to the process: write it above [{key}]."
        )
    return construct(table, _SHOCKS)


def _hint(key: str, kind: type) -> str:
    if key == "mu":
        return " For mu, write mean or intercept, whichever you have."
    is_var = kind in (VAR, SwitchingVAR, LifeCycleVAR)
    return " For the covariance of the shocks, write cov." if key == "sigma" and is_var else ""


def parameters(table: dict[str, Any]) -> dict[str, Any]:
    """What in a table describes the process itself."""
    return {key: value for key, value in table.items() if key not in (*SETTINGS, *_NOTES)}


def construct(table: dict[str, Any], kinds: tuple[type, ...] = PROCESSES) -> Any:
    """The process or shock that a table describes. Without `type`, its keys decide."""
    arguments = parameters(table)
    name = _plain(arguments.pop("type", ""))
    is_ar1 = name in ("", "ar", "ar1") and not arguments.keys() & {"ages", "coefs"}
    if is_ar1 and arguments.keys() >= {"rho", "shock"}:
        arguments["coefs"], name = [arguments.pop("rho")], ""
    signatures = {kind: inspect.signature(kind).parameters for kind in kinds}
    if name:
        named = [kind for kind in kinds if _plain(kind.__name__) == name]
        if not named:
            one_of("type", table["type"], [kind.__name__ for kind in kinds])
        kind = named[0]
    else:
        # Coefficients rule out the families that have none, whatever the other keys.
        kind = max(
            kinds,
            key=lambda kind: sum(1 + (x == "coefs") for x in arguments.keys() & signatures[kind].keys()),
        )
    for key in arguments:
        if key not in signatures[kind]:
            raise ValueError(
                f"{key!r} is not a parameter of {kind.__name__}: use {', '.join(signatures[kind])}.{_hint(key, kind)}"
            )
    missing = [key for key, x in signatures[kind].items() if x.default is x.empty and key not in arguments]
    if missing:
        raise ValueError(f"{kind.__name__} needs {' and '.join(missing)}: add it to the file.")
    return kind(**{key: _nested(key, value) for key, value in arguments.items()})


# --- Read a VAR's matrices, or one matrix of observations, from a MATLAB file.


_MOST_MATLAB_BYTES = 2**27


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

    raw = limited_bytes(path, _MOST_MATLAB_BYTES)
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
    table = canonical(content)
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
        known = {"intercept", "mean", "mu", "c", "const", "constant", "names", *SETTINGS} - {"n"}
        table = {key: x for key, x in table.items() if key in known} | {"coefs": coefs, "cov": cov}
    return {
        key: [x.strip() if isinstance(x, str) else x for x in value.tolist()]
        if isinstance(value, np.ndarray)
        else value
        for key, value in table.items()
    }
