"""`python -m jaxdisc --check-device`: run the main jobs on the default device, and compare them with the CPU.

A GPU or TPU rounds differently from the CPU, and often computes in float32. This lets users see on their own machine
whether the results agree, and how long they take. The jobs are in `device_jobs.py`. The error of each of their steps is

    max |summary - truth| / max |truth|,

where `truth` is the summary of the CPU's result in float64. The quick benchmark measures and reports in the same way.
"""

import os
import platform
import sys
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxdisc.base.errors import MomentWarning
from jaxdisc.cli.device_jobs import JOBS, Job, Step

# The relative gap from the CPU in float64 that passes, by the bits of a number.
_ALLOWED = {32: 5e-3, 64: 1e-6}
# A step is called again until it has had this many warm calls, or they have taken this many seconds.
_WARM_CALLS, _WARM_SECONDS = 5, 0.5


# --- Measuring ---


class Outcome(NamedTuple):
    """How a step went.

    Attributes:
        label: The step's label, or the job's name if it failed between steps.
        first: The seconds of the first call, which compiles.
        warm: The median seconds of later calls.
        summary: The numbers to compare between devices, if there are any.
        work: As in `Step`.
        failure: Why there is no result, if there is none.
    """

    label: str
    first: float = 0.0
    warm: float = 0.0
    summary: list[float] | None = None
    work: int = 0
    failure: str = ""


def _timed(step: Step, device: jax.Device) -> Outcome:
    seconds: list[float] = []
    while len(seconds) <= _WARM_CALLS and sum(seconds[1:]) < _WARM_SECONDS:
        result = None  # The device may not have room for two.
        start = time.perf_counter()
        result = jax.block_until_ready(step.call())
        seconds.append(time.perf_counter() - start)
    places = {place for array in jax.tree.leaves(result) for place in array.devices()}
    if places != {device}:
        raise RuntimeError(f"the result is on {places}")
    summary = np.asarray(step.summary(result), float).ravel().tolist() if step.summary else None
    return Outcome(step.label, seconds[0], float(np.median(seconds[1:])), summary, step.work)


def outcomes(name: str, job: Job, large: bool, device: jax.Device, bits: int) -> Iterator[Outcome]:
    """Run a job's steps on a device. Whatever a driver raises belongs in the report, so no error passes."""
    jax.config.update("jax_enable_x64", bits == 64)
    with jax.default_device(device), warnings.catch_warnings(action="ignore", category=MomentWarning):
        try:
            for step in job(large):
                try:
                    yield _timed(step, device)
                except Exception as error:
                    yield Outcome(step.label, failure=repr(error))
        except Exception as error:
            yield Outcome(name, failure=repr(error))


def precisions(kind: str) -> tuple[int, ...]:
    """The bits in which to try a kind of device. A TPU and Apple's GPU lack float64, and the CPU's is the truth."""
    return (32,) if kind in ("cpu", "tpu", "METAL") else (64, 32)


# --- The report ---


def machine(device: jax.Device) -> str:
    """A line that names the device, the software and the host."""
    return (
        f"jaxdisc {sys.modules['jaxdisc'].__version__} on {jax.device_count()} x {device.device_kind}; "
        f"JAX {jax.__version__}; Python {platform.python_version()}; {platform.system()} with {os.cpu_count()} cores"
    )


def failure_cell(cause: str) -> str:
    """A failure as the text of a table's cell, which a bar or a line break would end."""
    return f"FAILED: {' '.join(cause.replace('|', '/').split())[:300]}"


class Report:
    """A table in Markdown, made a line at a time.

    Attributes:
        truths: The outcome of each step on the CPU in float64, by its label.
        failures: How many steps have failed, or were too far from the truth.
    """

    HEAD = (
        "| job | on | bits | error | first call | warm | CPU's warm in 64 bits, over this |\n"
        + "| --- " * 7
        + "|"
    )

    def __init__(self) -> None:
        self.truths: dict[str, Outcome] = {}
        self.failures = 0

    def line(self, outcome: Outcome, kind: str, bits: int) -> str:
        """The line of an outcome on a kind of device, such as 'gpu'. The CPU's in float64 must come first."""
        start = f"| {outcome.label} | {kind} | {bits} |"
        if outcome.failure:
            self.failures += 1
            return f"{start} {failure_cell(outcome.failure)} | | | |"
        error = speed = ""
        if (kind, bits) == ("cpu", 64):
            self.truths[outcome.label] = outcome
        elif truth := self.truths.get(outcome.label):
            speed = f"{truth.warm / outcome.warm:.3g}"
            if truth.summary:
                gap = (
                    np.abs(np.subtract(outcome.summary or np.nan, truth.summary)).max()
                    / np.abs(truth.summary).max()
                )
                passed = gap <= _ALLOWED[bits]
                error = f"{gap:.0e}" if passed else f"{gap:.0e} FAILED"
                self.failures += not passed
        return f"{start} {error} | {outcome.first:.2f} s | {1e3 * outcome.warm:,.2f} ms | {speed} |"

    def verdict(self) -> str:
        """The last line."""
        return f"\n{self.failures} failed." if self.failures else "\nAll agree with the CPU."


def check_device() -> int:
    """Print a report in Markdown. The status is 1 if a job fails or is too far from the CPU's result."""
    # A notebook's kernel may hold most of the GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = jax.devices()[0]
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        raise ValueError(
            "--check-device compares with the CPU, which is off: add cpu to JAX_PLATFORMS."
        ) from None
    print(f"{machine(device)}\n")
    if device == cpu:
        print("JAX finds no accelerator, so this compares float32 with float64 on the CPU.\n")
    report = Report()
    print(report.HEAD)
    runs = [(cpu, 64), *((device, bits) for bits in precisions(device.platform))]
    for name, job in JOBS.items():
        for place, bits in runs:
            for outcome in outcomes(name, job, False, place, bits):
                print(report.line(outcome, place.platform, bits), flush=True)
    print(report.verdict())
    return 1 if report.failures else 0
