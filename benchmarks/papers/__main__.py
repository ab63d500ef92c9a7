"""`python -m benchmarks.papers`: recompute the papers' tables, and print our figures beside theirs."""

import argparse
import json
import warnings
from pathlib import Path

import jax
import numpy as np

from benchmarks.papers import growth, moments, pricing
from benchmarks.papers.common import Table

EXPERIMENTS = {
    "ar1": moments.ar1,
    "var-simulated": moments.var_simulated,
    "var-population": moments.var_population,
    "volatility": moments.volatility,
    "price-ar1": pricing.ar1,
    "price-var": pricing.var,
    "collocation": growth.collocation,
    "kopecky-suen": growth.kopecky_suen,
    "government": growth.government,
}
PUBLISHED = json.loads(Path(__file__).with_name("tables.json").read_text())


def _show(table: Table) -> str:
    """Print a table, and return its line of the summary."""
    ours, theirs = np.array(table.values, float), np.array(PUBLISHED[table.name.split(",")[0]], float)
    compared = ~np.isnan(theirs) & (table.tolerance is not None)
    agree = (np.abs(ours - theirs) <= (0 if table.tolerance is None else table.tolerance)) | (
        np.maximum(ours, theirs) < table.floor
    )
    print(f"\n{table.name}: ours (theirs), with * where they differ")
    cells = [
        [f"{a:.4g} ({b:.4g}){'*' if bad else ' '}" for a, b, bad in zip(*row, strict=True)]
        for row in zip(ours, theirs, compared & ~agree, strict=True)
    ]
    for start in range(0, len(table.columns), 6):
        for label, row in zip(["", *table.rows], [table.columns, *cells], strict=True):
            print(
                label.ljust(max(map(len, table.rows))),
                *(cell.rjust(22) for cell in row[start : start + 6]),
                flush=True,
            )
    return f"{table.name}: " + (
        f"{(agree & compared).sum()} of {compared.sum()} agree" if compared.any() else "not compared"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument(
        "--full", action="store_true", help="simulate at the papers' own sizes, which takes hours"
    )
    flags = parser.parse_args()
    if unknown := set(flags.experiments) - set(EXPERIMENTS):
        parser.error(f"unknown experiment {unknown.pop()!r}: use {', '.join(EXPERIMENTS)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(
        "Simulations are at", "full size." if flags.full else "reduced size; docs/papers.md gives the sizes."
    )
    summary = [
        _show(table) for name in flags.experiments or EXPERIMENTS for table in EXPERIMENTS[name](flags.full)
    ]
    print("", *summary, sep="\n")


main()
