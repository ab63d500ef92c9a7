"""Run the command: read one process or many, discretize, and report.

Start with `main`, at the end. It sets up JAX and calls `_run`, which gets the process from `_read`: a file of
parameters gives it directly, and a file of data gives a VAR fitted by least squares. `_one` then makes and reports a
single chain, and `_many` works through a file of several.

The library's errors and warnings already say what to do, so the command prints them without a traceback, and with the
Python calls that they recommend spelled as flags.
"""

import argparse
import csv
import hashlib
import inspect
import io
import json
import math
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdisc.analysis.accuracy import accuracy, compare
from jaxdisc.base.cache import enable_cache
from jaxdisc.base.checks import float_dtype, one_of, whole
from jaxdisc.base.files import replacing
from jaxdisc.base.limits import GIB, explaining_exhaustion, limits
from jaxdisc.base.progress import progress_bar
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.files import checked_path
from jaxdisc.cli import data_file, process_file
from jaxdisc.cli.arguments import make_parser
from jaxdisc.cli.device_check import check_device
from jaxdisc.inputs.series import Flags, read_series
from jaxdisc.inputs.table import Table
from jaxdisc.methods.catalog import METHODS
from jaxdisc.methods.maxent.api import SCATTERED
from jaxdisc.methods.maxent.reduction import MOST_DIMENSIONS
from jaxdisc.processes.var import VAR

# US technology and government spending, from Gospodinov and Lkhagvasuren (2013).
_BUILT_IN = {
    "coefs": [[0.9809, 0.0028], [0.0410, 0.9648]],
    "cov": [[0.0087**2, 0], [0, 0.0262**2]],
    "names": ["technology", "spending"],
}
# The flags that only a file of data can take.
_FOR_DATA = ("lags", "columns", "period", "lines", "header", "missing", "skip_missing", "transform")
# Advice for data whose fitted VAR is not stationary.
_FOR_LEVELS = (
    "Pass --transform log-diff for growth rates, --transform diff for changes, or one for each column, as in "
    "--transform log-diff,none."
)
_DEFAULTS = {"n": 9, "method": "maxent"}
# Above this many states, methods are compared only on request.
_COMPARE_UP_TO = 5000
# File systems allow 255 bytes in a name, and the name of the draft that is written first is longer than the file's.
_MOST_NAME_BYTES = 235


# --- Where chains are saved ---


def _require_writable(out: Path) -> None:
    """Find out before any work whether a file can be saved there."""
    if not checked_path(out).parent.is_dir():
        raise ValueError(f"--out {out} is in a folder that does not exist: create {out.parent} first.")
    if out.is_dir():
        raise ValueError(f"--out {out} is a folder: name a file.")
    try:
        tempfile.TemporaryFile(dir=out.resolve().parent).close()
    except OSError as error:
        raise ValueError(
            f"--out {out} is in a folder that cannot be written ({error.strerror}): choose another."
        ) from error


def _output_paths(out: Path, names: Sequence[str]) -> list[Path]:
    """A file for each process.

    Characters that a file system forbids are replaced, and a long name is cut. Such a name then ends with a digest of
    the original, so that different processes keep different files.
    """
    paths = []
    for name in names:
        safe = re.sub(r'[<>:"/\\|?*\x00-\x1f\ud800-\udfff]', "_", name)
        if safe != name or len(f"{out.name}-{safe}".encode()) > _MOST_NAME_BYTES:
            mark = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:6]
            shortened = safe.encode()[:100].decode(errors="ignore")
            safe = f"{shortened}-{mark}"
        paths.append(out.with_name(f"{out.stem}-{safe}{out.suffix}"))
    return paths


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class _Record:
    """What `--resume` goes by: a digest of each saved file's settings and content, in a hidden file beside them."""

    def __init__(self, out: Path) -> None:
        self._path = out.with_name(f".{out.name}.json")
        self._entries = {}
        # If the record is missing or damaged, no chain is skipped.
        with suppress(OSError, ValueError, TypeError, RecursionError):
            self._entries = dict(json.loads(self._path.read_bytes()))

    @staticmethod
    def _entry(target: Path, settings: object) -> list[str]:
        text = json.dumps(settings, sort_keys=True, default=str)
        return [hashlib.sha256(text.encode()).hexdigest(), _digest(target)]

    def holds(self, target: Path, settings: object) -> bool:
        """Whether the file is there, as it was saved from these settings."""
        return target.is_file() and self._entries.get(target.name) == self._entry(target, settings)

    def add(self, target: Path, settings: object) -> None:
        """Note a file that has just been saved."""
        self._entries[target.name] = self._entry(target, settings)
        with replacing(self._path) as stream:
            stream.write(json.dumps(self._entries).encode())


# --- Messages ---


def _as_flags(message: object) -> str:
    """A message with the call that it recommends spelled as flags."""

    def spelled(call: re.Match[str]) -> str:
        # The arguments max_states=500, grid="cloud" become --max-states 500 --grid cloud.
        arguments = call[1].replace(", ", " --").replace("=", " ").replace("_", "-").replace('"', "")
        return f"pass --{arguments}"

    text = re.sub(r"jd\.limits\.\w+_bytes", "--max-gib", str(message))
    return re.sub(r"call jd\.maxent\(process, (.*?)\)", spelled, text)


def _if_exhausted() -> str:
    """The advice for when memory runs out."""
    return "Lower n or max_states, or pass a smaller --max-gib to be told what fits."


@contextmanager
def _plain_warnings(prefix: str = "") -> Iterator[None]:
    """Print warnings on standard error, without the file and line of the source that gave them."""

    def show(message: object, *_: object, **__: object) -> None:
        print(f"warning: {prefix}{_as_flags(message)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # A program that cannot be read or written is compiled, and a workbook's styles do not matter.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.filterwarnings("ignore", module="openpyxl")
        warnings.showwarning = show
        yield


@contextmanager
def _naming(path: Path | None) -> Iterator[None]:
    """Make an error in a file's content name the file."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if path is None or str(path) in str(error):
            raise ValueError(str(error)) from error
        raise ValueError(f"{path}: {error}") from error


def _described(process: VAR) -> str:
    """A VAR's parameters, as a process file would give them."""
    lines = []
    with np.printoptions(precision=6, linewidth=110):
        for key in ("coefs", "intercept", "cov"):
            prefix = f"{key} = "
            value = np.asarray(getattr(process, key))
            lines.append(prefix + np.array2string(value, separator=", ", prefix=prefix))
    return "\n".join(lines)


# --- Making chains ---


def _is_scattered(settings: dict[str, object]) -> bool:
    """Whether these settings ask for a cloud or a fitted chain. A file's grid may be a list of points."""
    return isinstance(settings.get("grid"), str) and settings["grid"] in SCATTERED


def _settings(table: dict[str, object], flags: argparse.Namespace) -> dict[str, Any]:
    """The method and its options. Flags override the file, which overrides the defaults."""
    options: dict[str, object] = {}
    for source in (_DEFAULTS, table, vars(flags)):
        given = {key: source[key] for key in process_file.SETTINGS if source.get(key) is not None}
        options = process_file.overridden(options, given)
    # A cloud or a fitted chain has no points per axis, so the default does not apply to it.
    if _is_scattered(options) and flags.n is None and "n" not in table:
        options.pop("n", None)
    return options


def _discretize(process: Any, settings: dict[str, object]) -> Chain:
    """Call the method that the settings name, with the rest of them as its options."""
    options = dict(settings)
    spelling = str(options.pop("method")).lower().replace("-", "_")
    name = one_of("method", spelling, list(METHODS))
    for key in options:
        if key not in inspect.signature(METHODS[name]).parameters:
            raise ValueError(
                f"{key}={options[key]!r} is not an option of {name}: leave it out, or use maxent."
            )
    return METHODS[name](process, **options)


def _wants_comparison(chain: Chain, flags: argparse.Namespace) -> bool:
    """Whether to compare all methods. Unasked, we do so for a small tensor grid, unless given --out or --method."""
    if flags.compare is not None:
        return flags.compare
    if flags.out or flags.method:
        return False
    is_small = 1 < chain.n_states <= _COMPARE_UP_TO
    return is_small and 1 not in chain.shape and not chain._is_scattered


def _one(process: Any, settings: dict[str, object], flags: argparse.Namespace) -> int:
    """Make, save and report the chain of a single process, and return the exit status."""
    chain = _discretize(process, settings)
    if flags.out:
        chain.save(flags.out, layout=flags.layout)
        print(f"Saved {chain} to {flags.out}\n")
    print(accuracy(chain, process), flush=True)
    if _wants_comparison(chain, flags):
        size = (
            {"max_states": chain.n_states}
            if _is_scattered(settings)
            else {"n": settings.get("n", chain.shape)}
        )
        print(f"\n{compare(process, **size)}")
    return 0


def _one_of_many(
    name: str, table: dict[str, object], target: Path | None, record: Any, flags: argparse.Namespace
) -> None:
    """Make and save one chain of many, unless `--resume` finds it saved already."""
    settings = _settings(table, flags)
    identity = (process_file.parameters(table), settings, float_dtype().name, flags.layout)
    if target and flags.resume and record.holds(target, identity):
        print(f"{name}: skipped, since {target} was saved from the same settings", file=sys.stderr)
        return
    process = process_file.construct(table)
    chain = _discretize(process, settings)
    if target:
        chain.save(target, layout=flags.layout)
        record.add(target, identity)
        outcome = f"saved to {target}"
    else:
        outcome = f"covariance error {accuracy(chain, process).cov_error:.1e}"
    print(f"{name}: {chain}, {outcome}", flush=True)


def _many(tables: list[tuple[str, dict[str, Any]]], flags: argparse.Namespace) -> int:
    """Make the chains of many named processes, and return the exit status.

    Each chain is saved as soon as it is built, so an interruption loses only the one in hand.
    """
    if flags.compare:
        raise ValueError("--compare takes one process, but the file holds many: leave it out.")
    targets: Sequence[Path | None] = [None] * len(tables)
    record = None
    if flags.out:
        targets = _output_paths(flags.out, [name for name, _ in tables])
        record = _Record(flags.out)
    failed = 0
    with progress_bar(len(tables), "processes", show=True) as report:
        for k, (name, table) in enumerate(tables):
            try:
                with _plain_warnings(f"{name}: "), explaining_exhaustion(_if_exhausted):
                    _one_of_many(name, table, targets[k], record, flags)
            except (ValueError, TypeError, MemoryError) as error:
                failed += 1
                print(f"error: {name}: {_as_flags(error)}", file=sys.stderr)
            report(k + 1, name)
    if failed:
        print(f"error: {failed} of {len(tables)} processes failed; the rest are done.", file=sys.stderr)
    return 1 if failed else 0


# --- Reading the file ---


def _names(text: str | None) -> list[str] | None:
    """The names in a list such as a,b. They are read as a line of CSV, so one in quotes may hold a comma."""
    if not text:
        return None
    row = next(csv.reader([text], skipinitialspace=True))
    return [x.strip() for x in row]


def _require_narrow(size: int, lags: int, flags: argparse.Namespace) -> None:
    """Refuse more variables than any chain can have, before the VAR is fitted."""
    # If the grid is not sized by n, assume three points per axis.
    n = _settings({}, flags).get("n", 3)
    counts = n if isinstance(n, list) else [n] * size
    is_tensor = flags.grid not in SCATTERED and all(type(x) is int and x > 0 for x in counts)
    if not is_tensor:
        return
    log_states = lags * sum(map(math.log, counts))
    if log_states >= 31 * math.log(2):
        or_cloud = ", or pass --grid cloud" if size <= MOST_DIMENSIONS else ""
        raise ValueError(
            f"{flags.file} has {size} variables, and with --lags {lags} their chain would have over two billion "
            f"states: choose a few with --columns{or_cloud}."
        )


def _fitted(table: Table, flags: argparse.Namespace) -> VAR:
    """Fit a VAR to a file of data, and print what was read and fitted."""
    has_no_periods = flags.period is not None and flags.period.lower() == "none"
    reading = Flags(
        columns=_names(flags.columns),
        period=[] if has_no_periods else _names(flags.period),
        missing=flags.missing,
        skip_missing=bool(flags.skip_missing),
        transform=flags.transform,
    )
    series = read_series(str(flags.file), table, reading)
    lags = whole("lags", 1 if flags.lags is None else flags.lags, 1)
    size = series.values.shape[1]
    _require_narrow(size, lags, flags)

    is_gap = np.isnan(np.asarray(series.values)[:, 0])
    n_periods = (~is_gap).sum()
    variables = ", ".join(series.names) if series.names else f"{size} unnamed columns"
    notes = "".join(f"; {x}" for x in series.notes)
    print(f"Read {n_periods} periods of {variables} from {flags.file}{notes}")
    try:
        process = VAR.fit(series, lags)
    except ValueError as error:
        if "not stationary" not in str(error):
            raise
        raise ValueError(f"{error} {_FOR_LEVELS}") from error
    print(f"Fitted a VAR({lags}) by least squares:\n{_described(process)}\n")
    return process


def _ending(path: Path | None) -> str:
    """A file's ending in lowercase, such as ".csv". It is empty if there is no file."""
    return path.suffix.lower() if path else ""


def _content(flags: argparse.Namespace) -> Any:
    """What the file holds: a process's table, a list of many, or a `Table` of data."""
    path = flags.file
    if path is None:
        print("US technology and government spending, from Gospodinov and Lkhagvasuren (2013)\n")
        return _BUILT_IN
    ending = _ending(path)
    if ending in (".xls", ".ods", ".dta", ".numbers"):
        raise ValueError(f"{path} is in a format that cannot be read: save it as .csv or .xlsx.")
    if ending == ".mat":
        return process_file.read_matlab(path)
    if ending in (".txt", ".dat"):
        # These endings may hold either parameters or data.
        with suppress(ValueError):
            return process_file.read(path)
    if ending in data_file.TEXT + data_file.EXCEL:
        return data_file.read_table(path, flags.lines or data_file.ALL_LINES, flags.header, flags.sheet)
    return process_file.read(path)


def _read(flags: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The process, or the names and tables of many, and the table that may say how to discretize it."""
    if flags.sheet is not None and _ending(flags.file) not in data_file.EXCEL:
        raise ValueError("--sheet is for an Excel workbook: leave it out.")
    with _naming(flags.file):
        content = _content(flags)
        if isinstance(content, Table):
            with data_file.advising(content.advice):
                return _fitted(content, flags), {}
        if given := [x for x in _FOR_DATA if getattr(flags, x) is not None]:
            raise ValueError(f"--{given[0].replace('_', '-')} is for a file of data: leave it out.")
        if isinstance(content, list):
            return content, {}
        process = process_file.construct(content)
    if _ending(flags.file) == ".mat":
        description = _described(process) if isinstance(process, VAR) else process
        print(f"Read from {flags.file}:\n{description}\n")
    return process, content


# --- The command ---


def _run(flags: argparse.Namespace) -> int:
    """Check the flags, read the file and make its chains. It returns the exit status."""
    if flags.max_gib is not None:
        if not 0 < flags.max_gib < math.inf:
            raise ValueError(f"--max-gib {flags.max_gib} must be positive: pass a size such as 16.")
        limits.chain_bytes = limits.dense_bytes = flags.max_gib * GIB
    if flags.layout and _ending(flags.out) != ".mat":
        raise ValueError(f"--layout {flags.layout} is for a MATLAB file: add --out chain.mat.")
    if flags.out:
        _require_writable(flags.out)
        both_exist = flags.file and flags.out.exists() and flags.file.exists()
        if both_exist and flags.out.samefile(flags.file):
            raise ValueError(
                f"--out {flags.out} is the file that is read: name another, or it would be lost."
            )
    process, table = _read(flags)
    if isinstance(process, list):
        return _many(process, flags)
    return _one(process, _settings(table, flags), flags)


def _configure(flags: argparse.Namespace) -> None:
    """Set up the streams, the cache, and float64, for which a TPU or Apple's GPU gives way to the CPU."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if flags.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        enable_cache()
    has_float64 = True
    if jax.default_backend().lower() in ("tpu", "metal"):
        try:
            jax.config.update("jax_default_device", jax.devices("cpu")[0])
        except RuntimeError:
            has_float64 = False
            print(
                "warning: this device has no float64 and the CPU is turned off, so results are float32",
                file=sys.stderr,
            )
    jax.config.update("jax_enable_x64", has_float64)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 if some of many failed, 2 for bad input, and 130 if interrupted."""
    parser = make_parser()
    flags = parser.parse_args(arguments)
    if flags.check_device:
        defaults = vars(parser.parse_args([]))
        other_flags = vars(flags) | {"check_device": False, "no_cache": False}
        if other_flags != defaults:
            parser.error("--check-device runs jobs of its own: leave the other arguments out.")
    else:
        _configure(flags)
    try:
        with _plain_warnings(), explaining_exhaustion(_if_exhausted):
            if flags.check_device:
                return check_device()
            return _run(flags)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print("error:", _as_flags(error), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Files that were saved are whole; --resume skips them.", file=sys.stderr)
        return 130
