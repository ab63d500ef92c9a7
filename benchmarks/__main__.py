"""`python -m benchmarks`: measure on whatever device JAX finds, and write a Markdown table."""

import argparse
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax

from benchmarks import (
    batches,
    classic,
    clouds,
    compiling,
    economics,
    families,
    few_states,
    first_call,
    gradients,
    grids,
    inference,
    judges,
    profiles,
    quick,
    reading,
    savings,
    scale,
    solver,
)
from benchmarks.measure import Row
from jaxdisc.cli.device_check import Report, failure_cell

SECTIONS = {
    "first-call": (first_call.processes, first_call.within_a_process, first_call.against_release),
    "solver": (solver.per_problem, solver.against_port, solver.sweep),
    "batches": (batches.first_call, batches.warm),
    "scale": (scale.products, scale.stored, scale.against_release, scale.memory),
    "using-a-large-chain": (scale.using,),
    "point-clouds": (clouds.errors,),
    "cost-of-a-cloud": (clouds.speed,),
    "clouds-by-size": (clouds.by_size,),
    "few-states": (few_states.errors, few_states.investor, few_states.derivatives),
    "cost-of-a-fitted-chain": (few_states.speed,),
    "classic": (classic.methods, classic.simulation),
    "families": (families.against_port,),
    "gradients": (gradients.cost,),
    "calibration": (gradients.calibration,),
    "compiling": (compiling.against_release,),
    "standard-errors": (inference.against_kalman,),
    "savings": (savings.steady_state,),
    "reading": (reading.against_pandas,),
    "refine": (economics.prices, economics.rough_payoffs),
    "outside-judges": (judges.mccall, judges.arellano),
    "wealth": (savings.wealth,),
    "grids": (grids.reference, grids.random, grids.volatility),
    "singular": (grids.singular,),
    "tolerance": (grids.to_a_tolerance,),
    "profiles": (profiles.near_targets,),
}


def _hardware() -> str:
    about = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    host, device = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores", jax.devices()[0]
    where = (
        host
        if device.platform == "cpu"
        else f"{jax.device_count()} x {device.device_kind}, with peers on {host}"
    )
    bits = 64 if jax.config.jax_enable_x64 else 32
    return f"{where}; float{bits}; JAX {jax.__version__}; Python {platform.python_version()}"


def _line(row: Row) -> str:
    ratio = "" if row.ratio is None else f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
    target = f"≥ {row.at_least:,}" if row.at_least else f"≤ {row.at_most:,}" if row.at_most else ""
    if target and not (row.at_least or 0) <= row.ratio <= (row.at_most or float("inf")):
        target += " (missed)"
    return f"| {row.what} | {row.ours} | {row.other} | {ratio} | {target} |"


def _lines(sections: list[str]) -> Iterator[str]:
    yield f"Measured on {_hardware()}."
    for name in sections:
        yield f"\n## {name.capitalize().replace('-', ' ')}\n"
        yield "| what | jaxdisc | compared with | ratio | target |\n| --- | --- | --- | --- | --- |"
        for benchmark in SECTIONS[name]:
            try:
                yield from map(_line, benchmark())
            except ModuleNotFoundError as error:
                yield _line(Row(benchmark.__name__, f"skipped: {error.name} is not installed"))
            except Exception as error:
                yield _line(Row(benchmark.__name__, failure_cell(repr(error))))


def _write(lines: Iterable[str], out: Path | None) -> None:
    """Print each line as it comes, and keep the file up to date, so that a run that is cut short leaves its rows."""
    written = []
    for line in lines:
        print(line, flush=True)
        written.append(line)
        if out:
            out.write_text("\n".join(written) + "\n", encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument(
        "--quick", action="store_true", help="only the main jobs, beside the CPU, in a few minutes"
    )
    parser.add_argument("--seconds", type=float, help="the budget of --quick (default: 480, or 300 on a CPU)")
    parser.add_argument("--out", type=Path, help="also write the table to this file")
    parser.add_argument("--float32", action="store_true", help="the default on a TPU")
    flags = parser.parse_args()
    if unknown := set(flags.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}: use {', '.join(SECTIONS)}")
    if flags.quick and (flags.sections or flags.float32):
        parser.error("--quick runs its own jobs, in both precisions: leave out the sections and --float32")
    if flags.seconds is not None and not flags.quick:
        parser.error("--seconds is the budget of --quick: add that flag")
    if flags.quick:
        report = Report()
        _write(quick.lines(report, flags.seconds), flags.out)
        return 1 if report.failures else 0
    # Some measurements start processes of their own, which need a share of the accelerator's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", not flags.float32 and jax.default_backend() != "tpu")
    warnings.simplefilter("ignore")
    _write(_lines(flags.sections or list(SECTIONS)), flags.out)
    return 0


sys.exit(main())
