"""Parse the arguments, then discretize one process or many."""

import argparse
import inspect
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from jaxdisc.base.cache import enable_cache, ignore_cache_trouble
from jaxdisc.base.checks import one_of
from jaxdisc.base.limits import GIB, limits
from jaxdisc.base.progress import progress_bar
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.files import checked_path
from jaxdisc.cli import process_file
from jaxdisc.methods.catalog import METHODS
from jaxdisc.reports.accuracy import accuracy
from jaxdisc.reports.compare import compare

_BUILT_IN = {
    "coefs": [[0.9809, 0.0028], [0.0410, 0.9648]],
    "cov": [[0.0087**2, 0], [0, 0.0262**2]],
    "names": ["technology", "spending"],
}
_DEFAULTS = {"n": 9, "method": "maxent"}
# Above this many states, methods are compared only on request.
_COMPARE_UP_TO = 5000


def _numbers(text: str) -> Any:
    """A number, a list such as 9,5, or else the text itself, which the method will judge."""
    try:
        values = [
            int(part) if part.strip().lstrip("-").isdigit() else float(part) for part in text.split(",")
        ]
    except ValueError:
        return text
    return values if len(values) > 1 else values[0]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxdisc",
        description="Discretize a stochastic process in float64, and print its true moments against the chain's.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        help="a TOML or JSON file with one process or many (default: a built-in VAR)",
    )
    add("--n", type=_numbers, help="points per axis, such as 9 or 9,5 (default: 9)")
    add("--tol", type=float, help="in place of --n: the error to reach, such as 1e-4")
    add("--max-states", type=_numbers, help="in place of --n: the most states")
    add("--method", help=f"one of {', '.join(METHODS)} (default: maxent)")
    add("--grid", help="maxent's grid (default: auto)")
    add("--moments", type=_numbers, help="how many moments maxent matches (default: 2)")
    add("--span", type=_numbers, help="the grid's half-width in standard deviations")
    add("--out", type=Path, help="save the chain as .npz, .mat or .csv; many are saved as STEM-NAME.ENDING")
    add("--resume", action="store_true", help="with many processes, skip those whose file exists")
    add(
        "--compare",
        action=argparse.BooleanOptionalAction,
        help="compare all methods (default: unless --out or --method is given)",
    )
    add("--max-gib", type=float, help="raise or lower the limits on the size of a chain and of P")
    add("--no-cache", action="store_true", help="do not keep compiled programs in your cache folder")
    return parser


@contextmanager
def _plain_warnings(prefix: str = "") -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        ignore_cache_trouble()
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {prefix}{message}", file=sys.stderr)
        yield


def _discretize(table: dict[str, Any], flags: argparse.Namespace) -> tuple[Any, Any, Chain]:
    """The process, its `n` and its chain. Flags override the file's settings."""
    options: dict[str, Any] = {}
    for source in (_DEFAULTS, table, vars(flags)):
        options = process_file.overridden(
            options, {x: source[x] for x in process_file.SETTINGS if source.get(x) is not None}
        )
    name = one_of("method", str(options.pop("method")).lower().replace("-", "_"), list(METHODS))
    for key in options:
        if key not in inspect.signature(METHODS[name]).parameters:
            raise ValueError(
                f"{key}={options[key]!r} is not an option of {name}: leave it out, or use maxent."
            )
    process = process_file.construct(table)
    chain = METHODS[name](process, **options)
    return process, options.get("n", chain.shape), chain


def _one(table: dict[str, Any], flags: argparse.Namespace) -> int:
    with _plain_warnings():
        process, n, chain = _discretize(table, flags)
        if flags.out:
            chain.save(flags.out)
            print(f"Saved {chain} to {flags.out}\n")
        print(accuracy(chain, process), flush=True)
        unasked = not (flags.out or flags.method) and chain.n_states <= _COMPARE_UP_TO
        if flags.compare or (flags.compare is None and unasked):
            print(f"\n{compare(process, n)}")
    return 0


def _many(tables: list[tuple[str, dict[str, Any]]], flags: argparse.Namespace) -> int:
    """Each chain is saved as soon as it is built, so an interruption loses only the one in hand."""
    if flags.compare:
        raise ValueError("--compare takes one process, but the file holds many: leave it out.")
    failed = 0
    with progress_bar(len(tables), "processes", show=True) as report:
        for done, (name, table) in enumerate(tables, 1):
            target = flags.out and flags.out.with_name(f"{flags.out.stem}-{name}{flags.out.suffix}")
            if not (flags.resume and target and target.exists()):
                try:
                    with _plain_warnings(f"{name}: "):
                        process, _, chain = _discretize(table, flags)
                        if target:
                            chain.save(target)
                        outcome = (
                            f"saved to {target}"
                            if target
                            else f"covariance error {accuracy(chain, process).cov_error:.1e}"
                        )
                    print(f"{name}: {chain}, {outcome}", flush=True)
                except (ValueError, TypeError) as error:
                    failed += 1
                    print(f"error: {name}: {error}", file=sys.stderr)
            report(done, name)
    if failed:
        print(f"error: {failed} of {len(tables)} processes failed; the rest are done.", file=sys.stderr)
    return 1 if failed else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 if some of many failed, 2 for bad input, and 130 if interrupted."""
    flags = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    if flags.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        enable_cache()
    try:
        if flags.max_gib is not None:
            if not 0 < flags.max_gib < math.inf:
                raise ValueError(f"--max-gib {flags.max_gib} must be positive: pass a size such as 16.")
            limits.chain_bytes = limits.dense_bytes = flags.max_gib * GIB
        if flags.out and not checked_path(flags.out).parent.is_dir():
            raise ValueError(
                f"--out {flags.out} is in a folder that does not exist: create {flags.out.parent} first."
            )
        if flags.file is None:
            print("US technology and government spending, from Gospodinov and Lkhagvasuren (2013)\n")
        content = _BUILT_IN if flags.file is None else process_file.read(flags.file)
        return _one(content, flags) if isinstance(content, dict) else _many(content, flags)
    except (ValueError, TypeError, OSError) as error:
        print("error:", re.sub(r"jd\.limits\.\w+_bytes", "--max-gib", str(error)), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Files that were saved are whole; --resume skips them.", file=sys.stderr)
        return 130
