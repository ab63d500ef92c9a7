"""Read processes from files of parameters: TOML, JSON and MATLAB. docs/command-line.md describes the formats.

A process is first read as a table, a dictionary whose keys are the arguments of its class and the settings of the
method. `read` gives the tables in a TOML or JSON file, and `read_matlab` the one in a `.mat` file. `construct` then
makes the process. The steps are apart so that, in a file of many, one bad process does not stop the rest.
"""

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
from jaxdisc.cli.text import MOST_UNPACKED, limited_bytes, read_text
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

# If the keys of a table fit several of these equally well, the first is taken.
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
# Keys that size the grid, each in its own way.
_SIZES = {"n", "tol", "distribution_tol", "max_states"}
# Keys that hold the processes, and keys whose table is a shock.
_LIST_KEYS = ("process", "processes")
_SHOCK_KEYS = ("shock", "initial")
# Other names for parameters. Case matters in the first, and not in the second.
_MATLAB_NAMES = {"B": "coefs", "b": "intercept", "A": "coefs"}
_OTHER_NAMES = {"psi": "cov"}
_MOST_BYTES = 2**24
_MOST_DEPTH = 32


# --- TOML and JSON ---


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A dictionary of these pairs, or an error if one would replace another."""
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        repeated = next(key for key in keys if keys.count(key) > 1)
        raise ValueError(f"the key {repeated!r} occurs twice: keep one")
    return dict(pairs)


def _depth(value: object, limit: int) -> int:
    """How deeply lists and tables are nested, counted up to `limit + 1`."""
    if not limit or not isinstance(value, dict | list):
        return 1
    items = value.values() if isinstance(value, dict) else value
    nested = [x for x in items if isinstance(x, dict | list)]
    return 1 + max((_depth(x, limit - 1) for x in nested), default=0)


def _parse(path: Path) -> object:
    """The content of a TOML or JSON file. Under any other ending, it is JSON if it opens with a brace."""
    text = read_text(path, _MOST_BYTES)
    ending = path.suffix.lower()
    is_json = ending == ".json" or (ending != ".toml" and re.match(r"\s*\[?\s*\{", text))
    too_deep = ValueError(
        f"{path} nests brackets or tables past the limit of {_MOST_DEPTH}: no process needs over 6."
    )
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML or JSON: {error}.") from error
    if _depth(content, _MOST_DEPTH) > _MOST_DEPTH:
        raise too_deep
    return content


def _canonical(table: dict[str, object]) -> dict[str, Any]:
    """A table with each key in its canonical spelling. MATLAB's `B` and `b` differ only in case, so they go first."""
    pairs = []
    for key, value in table.items():
        name = _MATLAB_NAMES.get(key) or key.strip().lower().replace("-", "_").replace(" ", "_")
        pairs.append((_OTHER_NAMES.get(name, name), value))
    return _without_repeats(pairs)


def overridden(settings: dict[str, object], later: dict[str, object]) -> dict[str, Any]:
    """Both tables, with the later one winning. Its way to size the grid replaces the other's."""
    if _SIZES & later.keys():
        settings = {key: x for key, x in settings.items() if key not in _SIZES}
    return settings | later


def _shared_and_own(content: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """Split a file's top table into what all its processes share, and the table or tables of those processes.

    The file may be one process, have a list of them under `process`, or have a table under each one's name. If it holds
    none, or mixes the last two forms, the second result is `None`.
    """
    tables = {key: x for key, x in content.items() if isinstance(x, dict) and key.lower() not in _SHOCK_KEYS}
    by_name = {key: x for key, x in tables.items() if key.lower() not in _LIST_KEYS}
    top = _canonical({key: x for key, x in content.items() if key not in by_name})
    listed = [top.pop(key) for key in _LIST_KEYS if key in top]
    if not listed and not tables:
        return {}, top if parameters(top) else None

    shared = {key: x for key, x in top.items() if key not in _NOTES}
    named = [{"name": name} | _canonical(x) for name, x in by_name.items()]
    if not listed:
        return shared, named
    if len(listed) == 1 and not named:
        return shared, listed[0]
    return shared, None


def _members(path: Path, content: Any) -> dict[str, Any] | list[dict[str, Any]]:
    """One process's table, or those of many, each with what stands at the top."""
    shared: dict[str, Any] = {}
    if isinstance(content, dict):
        shared, content = _shared_and_own(content)
    if isinstance(content, dict):
        return overridden(shared, _canonical(content))
    are_tables = isinstance(content, list) and all(isinstance(table, dict) for table in content)
    if not are_tables or not content:
        raise ValueError(f"{path} holds no process: write its parameters, such as rho = 0.9 and sigma = 0.1.")
    return [overridden(shared, _canonical(table)) for table in content]


def read(path: Path) -> dict[str, Any] | list[tuple[str, dict[str, Any]]]:
    """One process's table, or the names and tables of many. What stands at the top applies to each of many."""
    content = _members(path, _parse(path))
    if isinstance(content, dict):
        return content
    # A process without a name goes by its position, padded with zeros so that the files sort in order.
    digits = len(str(len(content)))
    names = [str(table.get("name", f"{k:0{digits}}")) for k, table in enumerate(content, 1)]
    seen = set()
    for name in names:
        if not name.strip() or ".." in re.split(r"[/\\]", name):
            raise ValueError(f"name={name!r} cannot name a file: it is empty, or points to another folder.")
        if name.casefold() in seen:
            raise ValueError(f"name={name!r} is a duplicate: give each process its own.")
        seen.add(name.casefold())
    return list(zip(names, content, strict=True))


# --- From a table to a process ---


def parameters(table: dict[str, Any]) -> dict[str, Any]:
    """The entries of a table that describe the process itself."""
    return {key: value for key, value in table.items() if key not in (*SETTINGS, *_NOTES)}


def _plain(name: object) -> str:
    """The name of a type in lowercase letters and digits, so that "AR(1)" and "ar1" are the same."""
    return re.sub(r"[\W_]", "", str(name)).lower()


def _with_shocks(key: str, value: object) -> object:
    """A parameter's value, with each table in it made into a shock."""
    if isinstance(value, list):
        return [_with_shocks(key, item) for item in value]
    if not isinstance(value, dict):
        return value
    table = _canonical(value)
    # In TOML, every key below the heading [shock] belongs to the shock, which is easy to overlook.
    process_keys = {*SETTINGS, "rho", "coefs", "ma", "intercept", "ages", "drift", "regimes"}
    for kind in _SHOCKS:
        process_keys.difference_update(inspect.signature(kind).parameters)
    if stray := next((x for x in table if x in process_keys), None):
        raise ValueError(
            f"{stray!r} stands inside the {key} table, but belongs to the process: write it above [{key}]."
        )
    return construct(table, _SHOCKS)


def _hint(key: str, kind: type) -> str:
    """A sentence on what to write for a common name that is not a parameter, or else nothing."""
    if key == "mu":
        return " For mu, write mean or intercept, whichever you have."
    is_var = kind in (VAR, SwitchingVAR, LifeCycleVAR)
    return " For the covariance of the shocks, write cov." if key == "sigma" and is_var else ""


def construct(table: dict[str, Any], kinds: tuple[type, ...] = PROCESSES) -> Any:
    """The process or shock that a table describes. Without `type`, its keys decide."""
    arguments = parameters(table)
    type_name = _plain(arguments.pop("type", ""))
    is_ar1 = type_name in ("", "ar", "ar1") and "ages" not in arguments and "coefs" not in arguments
    if is_ar1 and "rho" in arguments and "shock" in arguments:
        # An AR(1) with a shock of its own is an AR with one coefficient.
        arguments["coefs"] = [arguments.pop("rho")]
        type_name = ""
    signatures = {kind: inspect.signature(kind).parameters for kind in kinds}

    def score(kind: type) -> int:
        # Coefficients count twice, to rule out the families that have none.
        shared = arguments.keys() & signatures[kind].keys()
        return sum(2 if key == "coefs" else 1 for key in shared)

    if type_name:
        named = [kind for kind in kinds if _plain(kind.__name__) == type_name]
        if not named:
            one_of("type", table["type"], [kind.__name__ for kind in kinds])
        kind = named[0]
    else:
        kind = max(kinds, key=score)

    signature = signatures[kind]
    for key in arguments:
        if key not in signature:
            raise ValueError(
                f"{key!r} is not a parameter of {kind.__name__}: use {', '.join(signature)}.{_hint(key, kind)}"
            )
    required = [key for key, x in signature.items() if x.default is x.empty]
    missing = [key for key in required if key not in arguments]
    if missing:
        raise ValueError(f"{kind.__name__} needs {' and '.join(missing)}: add it to the file.")
    return kind(**{key: _with_shocks(key, value) for key, value in arguments.items()})


# --- MATLAB ---
# A file may hold a VAR's matrices, or one matrix of observations.


_MOST_MATLAB_BYTES = 2**27
# The type of an element of the file that is compressed with zlib.
_COMPRESSED = 15
# The variables that are kept beside a VAR's matrices. A saved workspace holds others too, but one that may be the
# constant must not be passed over.
_KEPT_WITH_VAR = {"intercept", "mean", "mu", "c", "const", "constant", "names", *SETTINGS} - {"n"}


def _unpacked_size(raw: bytes) -> int:
    """The bytes that a MATLAB file's compressed variables take, counted only up to the limit."""
    # The header has 128 bytes, of which the last two give the byte order.
    endian_mark = raw[126:128]
    if endian_mark not in (b"IM", b"MI"):
        return 0
    order = "<" if endian_mark == b"IM" else ">"
    size = 0
    start = 128
    # Each element starts with 8 bytes, for its type and its length.
    while start + 8 <= len(raw) and size <= MOST_UNPACKED:
        kind, length = struct.unpack_from(f"{order}II", raw, start)
        end = start + 8 + length
        if kind == _COMPRESSED:
            size += len(zlib.decompressobj().decompress(raw[start + 8 : end], MOST_UNPACKED + 1))
        start = end
    return size


def _matlab_variables(path: Path) -> dict[str, Any]:
    """The variables of a MATLAB file, without its objects, such as strings and function handles."""
    from scipy.io import loadmat, matlab

    raw = limited_bytes(path, _MOST_MATLAB_BYTES)
    try:
        too_large = _unpacked_size(raw) > MOST_UNPACKED
        content = {} if too_large else loadmat(io.BytesIO(raw), simplify_cells=True)
    except Exception as error:  # SciPy raises many kinds for a file that it cannot read.
        raise ValueError(
            f"{path} is damaged, or is in MATLAB's format 7.3: save it with save(file, '-v7')."
        ) from error
    # Sparse matrices are made dense below, at 8 bytes to an entry.
    dense_sizes = (8 * np.prod(x.shape, dtype=float) for x in content.values() if hasattr(x, "toarray"))
    if too_large or any(size > MOST_UNPACKED for size in dense_sizes):
        raise ValueError(
            f"{path} unpacks to more than the limit of {format_bytes(MOST_UNPACKED)}: save the VAR alone."
        )
    objects = (matlab.MatlabOpaque, matlab.MatlabObject, matlab.MatlabFunction)
    variables = {}
    for key, value in content.items():
        is_internal = key.startswith("__") or key == "None"
        if not is_internal and not isinstance(value, objects):
            variables[key] = value.toarray() if hasattr(value, "toarray") else value
    return variables


def _is_data(value: object) -> bool:
    """Whether a variable could hold observations: a vector, or a matrix with more rows than columns."""
    if not isinstance(value, np.ndarray) or value.ndim not in (1, 2) or not value.size:
        return False
    return len(value) > np.size(value[0])


def _lags_first(coefs: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Coefficients as `(p, K, K)`. MATLAB users put the lags last, as `(K, K, p)`, or side by side, as `(K, p K)`."""
    size = len(cov)
    if coefs.ndim == 3 and coefs.shape[:2] == cov.shape:
        return np.moveaxis(coefs, 2, 0)
    if coefs.ndim == 2:
        n_rows, n_columns = coefs.shape
        if n_rows == size and n_columns > size and n_columns % size == 0:
            return coefs.reshape(size, -1, size).swapaxes(0, 1)
    return coefs


def _as_lists(value: object) -> object:
    """An array as lists, without the spaces that MATLAB pads the rows of a matrix of text with."""
    if not isinstance(value, np.ndarray):
        return value
    return [x.strip() if isinstance(x, str) else x for x in value.tolist()]


def read_matlab(path: Path) -> dict[str, Any] | Table:
    """A process's table from a file with its parameters, or the data from one with a single matrix."""
    content = _matlab_variables(path)
    if len(content) == 1:
        (only,) = content.values()
        if isinstance(only, dict):  # A struct that holds the parameters.
            content = only
        elif _is_data(only):
            columns = [Column(None, x) for x in only.reshape(len(only), -1).T]
            return Table(columns, where=Places("row", range(1, len(only) + 1)))

    table = _canonical(content)
    # A matrix named Sigma is the covariance of the shocks.
    if "coefs" in table and "cov" not in table and np.ndim(table.get("sigma", 0)) == 2:
        table["cov"] = table.pop("sigma")
    if "coefs" not in table and "rho" not in table:
        raise ValueError(
            f"{path} holds {', '.join(content) or 'nothing'}, but no VAR: save coefs and cov, or B and Psi."
        )
    if "coefs" in table and "cov" in table:
        cov, coefs = np.atleast_2d(table["cov"], table["coefs"])
        table = {key: x for key, x in table.items() if key in _KEPT_WITH_VAR}
        table["coefs"] = _lags_first(coefs, cov)
        table["cov"] = cov
    return {key: _as_lists(value) for key, value in table.items()}
