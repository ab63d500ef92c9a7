"""Run the command: read one process or many, discretize, and report."""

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
from jaxdisc.methods.maxent.cloud import MOST_DIMENSIONS
from jaxdisc.processes.var import VAR

# --- Where the command saves, and its record of the settings behind each file.


def require_writable(out: Path) -> None:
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


def output_paths(out: Path, names: Sequence[str]) -> list[Path]:
    """A file for each process. What a file system forbids is replaced, and the name then gets a mark of its own."""
    paths = []
    for name in names:
        safe = re.sub(r'[<>:"/\\|?*\x00-\x1f\ud800-\udfff]', "_", name)
        if safe != name or len(f"{out.name}-{safe}".encode()) > 235:
            mark = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:6]
            safe = f"{safe.encode()[:100].decode(errors='ignore')}-{mark}"
        paths.append(out.with_name(f"{out.stem}-{safe}{out.suffix}"))
    return paths


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class Record:
    """For each saved file, a digest of its settings and of its content. It is a hidden file beside them."""

    def __init__(self, out: Path) -> None:
        self._path, self._entries = out.with_name(f".{out.name}.json"), {}
        with suppress(OSError, ValueError, TypeError, RecursionError):
            self._entries = dict(json.loads(self._path.read_bytes()))

    @staticmethod
    def _entry(target: Path, settings: Any) -> list[str]:
        return [
            hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest(),
            _digest(target),
        ]

    def holds(self, target: Path, settings: Any) -> bool:
        """Whether the file is there, as it was saved from these settings."""
        return target.is_file() and self._entries.get(target.name) == self._entry(target, settings)

    def add(self, target: Path, settings: Any) -> None:
        """Note a file that has just been saved."""
        self._entries[target.name] = self._entry(target, settings)
        with replacing(self._path) as stream:
            stream.write(json.dumps(self._entries).encode())


# --- Run the command: read one process or many, discretize, and report.


_BUILT_IN = {
    "coefs": [[0.9809, 0.0028], [0.0410, 0.9648]],
    "cov": [[0.0087**2, 0], [0, 0.0262**2]],
    "names": ["technology", "spending"],
}
_FOR_DATA = ("lags", "columns", "period", "lines", "header", "missing", "skip_missing", "transform")
_FOR_LEVELS = (
    "Pass --transform log-diff for growth rates, --transform diff for changes, or one for each column, as in "
    "--transform log-diff,none."
)
_DEFAULTS = {"n": 9, "method": "maxent"}
# Above this many states, methods are compared only on request.
_COMPARE_UP_TO = 5000


def _as_flags(message: Any) -> str:
    """A message with the call that it recommends spelled as flags."""
    return re.sub(
        r"call jd\.maxent\(process, (.*?)\)",
        lambda x: "pass --" + x[1].replace(", ", " --").replace("=", " ").replace("_", "-").replace('"', ""),
        re.sub(r"jd\.limits\.\w+_bytes", "--max-gib", str(message)),
    )


def _if_exhausted() -> str:
    return "Lower n or max_states, or pass a smaller --max-gib to be told what fits."


@contextmanager
def _plain_warnings(prefix: str = "") -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # A program that cannot be read or written is compiled, and a workbook's styles do not matter.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.filterwarnings("ignore", module="openpyxl")
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {prefix}{_as_flags(message)}", file=sys.stderr
        )
        yield


def _settings(table: dict[str, Any], flags: argparse.Namespace) -> dict[str, Any]:
    """How to discretize. Flags override the file."""
    options: dict[str, Any] = {}
    for source in (_DEFAULTS, table, vars(flags)):
        given = {key: source[key] for key in process_file.SETTINGS if source.get(key) is not None}
        options = process_file.overridden(options, given)
    if options.get("grid") == "cloud" and flags.n is None and "n" not in table:
        options.pop("n", None)
    return options


def _discretize(process: Any, settings: dict[str, Any]) -> Chain:
    options = dict(settings)
    name = one_of("method", str(options.pop("method")).lower().replace("-", "_"), list(METHODS))
    for key in options:
        if key not in inspect.signature(METHODS[name]).parameters:
            raise ValueError(
                f"{key}={options[key]!r} is not an option of {name}: leave it out, or use maxent."
            )
    return METHODS[name](process, **options)


def _described(process: VAR) -> str:
    """A VAR's parameters, as a process file would give them."""
    with np.printoptions(precision=6, linewidth=110):
        parts = {key: np.asarray(getattr(process, key)) for key in ("coefs", "intercept", "cov")}
        return "\n".join(
            f"{key} = {np.array2string(x, separator=', ', prefix=key + ' = ')}" for key, x in parts.items()
        )


def _names(text: str | None) -> list[str] | None:
    return [x.strip() for x in next(csv.reader([text], skipinitialspace=True))] if text else None


def _require_narrow(size: int, lags: int, flags: argparse.Namespace) -> None:
    """Refuse more variables than any chain can have, before the VAR is fitted."""
    n, most = _settings({}, flags).get("n", 3), 31 * math.log(2)
    counts = n if isinstance(n, list) else [n] * size
    is_tensor = flags.grid != "cloud" and all(type(x) is int and x > 0 for x in counts)
    if is_tensor and lags * sum(map(math.log, counts)) >= most:
        raise ValueError(
            f"{flags.file} has {size} variables, and with --lags {lags} their chain would have over two billion "
            "states: choose a few with --columns" + ", or pass --grid cloud" * (size <= MOST_DIMENSIONS) + "."
        )


def _fitted(table: Table, flags: argparse.Namespace) -> VAR:
    period = [] if str(flags.period).lower() == "none" and flags.period else _names(flags.period)
    said = Flags(_names(flags.columns), period, flags.missing, bool(flags.skip_missing), flags.transform)
    series = read_series(str(flags.file), table, said)
    lags = whole("lags", 1 if flags.lags is None else flags.lags, 1)
    _require_narrow(series.values.shape[1], lags, flags)
    periods, size = (~np.isnan(np.asarray(series.values)[:, 0])).sum(), series.values.shape[1]
    variables = ", ".join(series.names) if series.names else f"{size} unnamed columns"
    print(
        f"Read {periods} periods of {variables} from {flags.file}" + "".join(f"; {x}" for x in series.notes)
    )
    try:
        process = VAR.fit(series, lags)
    except ValueError as error:
        if "not stationary" not in str(error):
            raise
        raise ValueError(f"{error} {_FOR_LEVELS}") from error
    print(f"Fitted a VAR({lags}) by least squares:\n{_described(process)}\n")
    return process


def _one(process: Any, settings: dict[str, Any], flags: argparse.Namespace) -> int:
    if flags.compare and settings.get("grid") == "cloud":
        raise ValueError(
            "--compare puts every method on a tensor grid of the same size, which a cloud has not: leave it out."
        )
    chain = _discretize(process, settings)
    if flags.out:
        chain.save(flags.out, layout=flags.layout)
        print(f"Saved {chain} to {flags.out}\n")
    print(accuracy(chain, process), flush=True)
    unasked = not (flags.out or flags.method) and 1 < chain.n_states <= _COMPARE_UP_TO
    if flags.compare or (
        flags.compare is None and unasked and 1 not in chain.shape and not chain._layout.sparse
    ):
        print(f"\n{compare(process, settings.get('n', chain.shape))}")
    return 0


def _member(
    name: str, table: dict[str, Any], target: Path | None, record: Any, flags: argparse.Namespace
) -> None:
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
    outcome = f"saved to {target}" if target else f"covariance error {accuracy(chain, process).cov_error:.1e}"
    print(f"{name}: {chain}, {outcome}", flush=True)


def _many(tables: list[tuple[str, dict[str, Any]]], flags: argparse.Namespace) -> int:
    """Each chain is saved as soon as it is built, so an interruption loses only the one in hand."""
    if flags.compare:
        raise ValueError("--compare takes one process, but the file holds many: leave it out.")
    targets: Any = (
        output_paths(flags.out, [name for name, _ in tables]) if flags.out else [None] * len(tables)
    )
    record, failed = flags.out and Record(flags.out), 0
    with progress_bar(len(tables), "processes", show=True) as report:
        for done, ((name, table), target) in enumerate(zip(tables, targets, strict=True), 1):
            try:
                with _plain_warnings(f"{name}: "), explaining_exhaustion(_if_exhausted):
                    _member(name, table, target, record, flags)
            except (ValueError, TypeError, MemoryError) as error:
                failed += 1
                print(f"error: {name}: {_as_flags(error)}", file=sys.stderr)
            report(done, name)
    if failed:
        print(f"error: {failed} of {len(tables)} processes failed; the rest are done.", file=sys.stderr)
    return 1 if failed else 0


@contextmanager
def _naming(path: Path | None) -> Iterator[None]:
    """Make an error in a file's content name the file."""
    try:
        yield
    except (ValueError, TypeError) as error:
        named = path is None or str(path) in str(error)
        raise ValueError(str(error) if named else f"{path}: {error}") from error


def _content(flags: argparse.Namespace) -> Any:
    """A process's table, a list of many, or a `Table` of data."""
    if (path := flags.file) is None:
        print("US technology and government spending, from Gospodinov and Lkhagvasuren (2013)\n")
        return _BUILT_IN
    if (ending := path.suffix.lower()) in (".xls", ".ods", ".dta", ".numbers"):
        raise ValueError(f"{path} is in a format that cannot be read: save it as .csv or .xlsx.")
    if ending == ".mat":
        return process_file.read_matlab(path)
    if ending in (".txt", ".dat"):
        # Process files have always been read under any ending.
        with suppress(ValueError):
            return process_file.read(path)
    if ending in data_file.TEXT + data_file.EXCEL:
        return data_file.read_table(path, flags.lines or range(1, 2**31), flags.header, flags.sheet)
    return process_file.read(path)


def _read(flags: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The process, or the names and tables of many, and the table that may say how to discretize it."""
    if flags.sheet is not None and not (flags.file and flags.file.suffix.lower() in data_file.EXCEL):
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
    if flags.file and flags.file.suffix.lower() == ".mat":
        print(f"Read from {flags.file}:\n{_described(process) if isinstance(process, VAR) else process}\n")
    return process, content


def _run(flags: argparse.Namespace) -> int:
    if flags.max_gib is not None:
        if not 0 < flags.max_gib < math.inf:
            raise ValueError(f"--max-gib {flags.max_gib} must be positive: pass a size such as 16.")
        limits.chain_bytes = limits.dense_bytes = flags.max_gib * GIB
    if flags.layout and not (flags.out and flags.out.suffix.lower() == ".mat"):
        raise ValueError(f"--layout {flags.layout} is for a MATLAB file: add --out chain.mat.")
    if flags.out:
        require_writable(flags.out)
        if flags.file and flags.out.exists() and flags.file.exists() and flags.out.samefile(flags.file):
            raise ValueError(
                f"--out {flags.out} is the file that is read: name another, or it would be lost."
            )
    process, table = _read(flags)
    return (
        _many(process, flags) if isinstance(process, list) else _one(process, _settings(table, flags), flags)
    )


def _configure(flags: argparse.Namespace) -> None:
    """Set up the streams, the cache, and float64, for which a TPU or Apple's GPU gives way to the CPU."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if flags.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        enable_cache()
    wide = True
    if jax.default_backend().lower() in ("tpu", "metal"):
        try:
            jax.config.update("jax_default_device", jax.devices("cpu")[0])
        except RuntimeError:
            wide = False
            print(
                "warning: this device has no float64 and the CPU is turned off, so results are float32",
                file=sys.stderr,
            )
    jax.config.update("jax_enable_x64", wide)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 if some of many failed, 2 for bad input, and 130 if interrupted."""
    parser = make_parser()
    flags = parser.parse_args(arguments)
    if not flags.check_device:
        _configure(flags)
    elif vars(flags) | {"check_device": False, "no_cache": False} != vars(parser.parse_args([])):
        parser.error("--check-device runs jobs of its own: leave the other arguments out.")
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
