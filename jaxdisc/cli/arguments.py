"""The command's flags, and the conversion of their text to values.

Only the form of a value is checked here. Whether it makes sense is left to the library, so that the command and Python
give the same messages. A flag that takes a value is `None` unless it is given, which lets `command.py` fall back on the
process file and then on the defaults.
"""

import argparse
import re
from pathlib import Path

from jaxdisc.inputs.series import TRANSFORMS
from jaxdisc.methods.catalog import METHODS
from jaxdisc.processes.nodes import NAMES

_EXAMPLE = """examples:
  python -m jaxdisc process.toml --n 11 --out chain.mat
  python -m jaxdisc data.csv --columns a,b --distribution-tol 1e-3 --out chain.npz
  python -m jaxdisc GDPC1.csv --transform log-diff

where process.toml holds, for an AR(1):
  rho = 0.95
  sigma = 0.1
or for a VAR:
  coefs = [[0.9, 0.1], [0, 0.8]]
  cov = [[0.01, 0], [0, 0.04]]"""


def _number(text: str) -> int | float:
    is_whole = text.strip().lstrip("-").isdigit()
    return int(text) if is_whole else float(text)


def _numbers(text: str) -> float | list[float] | str:
    """A number, a list such as 9,5, or else the text itself, which the method will judge."""
    try:
        values = [_number(part) for part in text.split(",")]
    except ValueError:
        return text
    return values if len(values) > 1 else values[0]


def _lines(text: str) -> range:
    """The lines in a range such as 5-120, with both ends included. Without an end, it runs to the end of the file."""
    found = re.fullmatch(r"([1-9]\d{0,8})-(\d{0,9})", text.strip())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range of lines, such as 5-120 or 5-")
    first, last = int(found[1]), int(found[2] or 2**31)
    return range(first, last + 1)


def _codes(text: str) -> list[float]:
    """The numbers that stand for a missing value."""
    try:
        return [] if text.lower() == "none" else [float(x) for x in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers, or none") from None


def _transforms(text: str) -> list[str]:
    """The names in a list such as log-diff,none."""
    kinds = [x.strip() for x in text.lower().split(",")]
    if unknown := [x for x in kinds if x not in TRANSFORMS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(TRANSFORMS)}")
    return kinds


def make_parser() -> argparse.ArgumentParser:
    """The parser of `python -m jaxdisc`."""
    parser = argparse.ArgumentParser(
        prog="python -m jaxdisc",
        description="Discretize a stochastic process, or a VAR fitted to data, in float64.\n"
        "Print its true moments against the chain's.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        help="processes in .toml, .json or .mat, or data in .csv or .xlsx (default: a built-in VAR)",
    )

    # How to read a file of data.
    add("--lags", type=_numbers, help="for data: the lags of the VAR to fit (default: 1)")
    add("--columns", help="for data: the columns to use, such as a,b (default: all but the dates)")
    add("--period", help="for data: the columns that hold the periods, such as year,quarter; or none")
    add("--lines", type=_lines, help="for data: the lines to read, such as 5-120 or 5-")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="for data: whether the first line that is read names the columns",
    )
    add(
        "--missing",
        type=_codes,
        help="for data: the codes for a missing value, as in --missing=-99.99,-999; or none",
    )
    add(
        "--sheet",
        metavar="NAME",
        help="for a workbook: the sheet to read (default: the first visible one with numbers)",
    )
    add(
        "--skip-missing",
        action="store_true",
        default=None,
        help="for data: drop incomplete rows, such as holidays, and join the rest unless a gap is very long",
    )
    add(
        "--transform",
        type=_transforms,
        help="for data: log, diff or log-diff; or one for each column, such as log-diff,none",
    )

    # How to discretize.
    add(
        "--n",
        type=_numbers,
        help="points per axis, such as 9 or 9,5 (default: 9, unlike in Python, where no size means that a "
        "tolerance chooses it)",
    )
    add(
        "--distribution-tol",
        type=float,
        help="in place of --n: the error in distribution to reach, such as 1e-3",
    )
    add("--tol", type=float, help="in place of --n: the error to reach in two moments alone, such as 1e-4")
    add("--max-states", type=_numbers, help="in place of --n: the most states")
    add("--method", help=f"one of {', '.join(METHODS)} (default: maxent)")
    add(
        "--grid",
        help=f"maxent's grid: auto (default), {', '.join(NAMES)}, product, "
        "cloud for a large VAR, or fitted for few states",
    )
    add("--moments", type=_numbers, help="how many moments maxent matches (default: 2)")
    add("--span", type=_numbers, help="the grid's half-width in standard deviations")

    # What to save and to print.
    add("--out", type=Path, help="save the chain as .npz, .mat or .csv; many are saved as STEM-NAME.ENDING")
    add("--layout", choices=["vfi"], help="lay a .mat out for VFI Toolkit")
    add(
        "--resume",
        action="store_true",
        help="with many processes, skip those already saved from the same settings",
    )
    add(
        "--compare",
        action=argparse.BooleanOptionalAction,
        help="compare all methods (default: unless --out or --method is given)",
    )

    # How to use the machine.
    add("--max-gib", type=float, help="raise or lower the limits on the size of a chain and of P")
    add("--no-cache", action="store_true", help="do not keep compiled programs in your cache folder")
    add(
        "--check-device",
        action="store_true",
        help="instead, run the main jobs on JAX's default device and compare them with the CPU, in about a minute",
    )
    return parser
