"""`python -m benchmarks --quick`: the main jobs on JAX's default device, beside the CPU, within a few minutes.

Each run of a job, on one kind of device in one precision, is a process of its own. So its first calls really are
first, it has all of the device's memory, and a crash or a hang costs only that run. The process is this module, which
prints a line of JSON for each step. The runs that matter most come first, since the time may not last for all.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdisc as jd
from benchmarks.measure import ROOT, with_our_path
from benchmarks.solver import OUR_DUALS, PLAIN_DUALS, duals
from jaxdisc.cli import device_jobs
from jaxdisc.cli.device_check import Outcome, Report, machine, outcomes, precisions
from jaxdisc.cli.device_jobs import Job, Step, dense_var

# The seconds that all runs may take, on a CPU and on an accelerator.
_CPU_BUDGET, _ACCELERATOR_BUDGET = 300, 480
# No run may take more than this share of them, and none starts with fewer seconds than this left.
_LARGEST_SHARE = 0.25
_FEWEST_SECONDS = 5
_COPY = "copying 256 MiB"


# --- The jobs that only the benchmark has ---


def _copy(_: bool) -> Iterator[Step]:
    """The device reads each byte and writes it. It writes in place, so that allocating is not timed."""
    add_one = jax.jit(lambda x: x + 1, donate_argnums=0)
    held = [jnp.zeros(2**26, jnp.float32)]

    def copy() -> jax.Array:
        held.append(add_one(held.pop()))
        return held[0]

    yield Step(_COPY, copy, None, held[0].nbytes)


def _searching_vars(_: bool) -> Iterator[Step]:
    yield device_jobs.many_vars(16, pinned=False)


def _filling(_: bool) -> Iterator[Step]:
    """The largest chain of seven variables that the limits allow. No CPU builds it, so it is held to closed forms."""
    process = dense_var(7)
    for n in range(21, 2, -1):
        build = partial(jd.maxent, process, n)
        try:
            shapes = jax.eval_shape(build)
            break
        except ValueError:
            continue
    stored = sum(x.size * x.dtype.itemsize for x in shapes.factors)
    size = f"{n**7:,} states, whose factors take {stored / 1e9:.2g} GB"
    yield Step(f"building {size}", build, None)

    chain = build()
    coefs = np.asarray(process.coefs, float)
    some = np.linspace(0, n**7 - 1, 1000).astype(np.int32)
    true_means = np.asarray(chain.states[some], float) @ coefs[0]

    def mean_error(means: jax.Array) -> float:
        error = np.median(np.abs(means[some] - true_means))
        assert error < 1e-3, f"the conditional mean is off by {error:.2g}"
        return error

    def shock_variance(paths: jax.Array) -> float:
        now, ahead = np.asarray(paths, float).swapaxes(0, 1)
        variance = np.mean((ahead - now @ coefs.T) ** 2)
        assert abs(variance - 1) < 0.1, f"the shocks have a variance of {variance:.2g}, and not 1"
        return variance

    yield Step(f"`expect`, {size}", partial(chain.expect, chain.states[:, 0]), mean_error, stored)
    # The rows of the middle state lie beyond the first 2³¹ entries of the largest factors.
    simulate = partial(chain.simulate, jax.random.key(0), 2, paths=10_000, start=n**7 // 2)
    yield Step(f"10,000 moves, {size}", simulate, shock_variance)


JOBS: dict[str, Job] = {
    "copy": _copy,
    **device_jobs.JOBS,
    "duals": lambda _: duals(),
    "filling the memory": _filling,
    "VARs that search": _searching_vars,
}


# --- Running them ---


class Run(NamedTuple):
    """A job, on a kind of device such as 'gpu', in a precision."""

    job: str
    kind: str
    bits: int


def planned(kind: str) -> list[Run]:
    """The runs for a default device of this kind, with the most telling first."""
    main = ["copy", *device_jobs.JOBS, "duals"]
    settings = [("cpu", 64), *((kind, bits) for bits in precisions(kind))]
    runs = [Run(job, *setting) for job in main for setting in settings]
    if kind != "cpu":
        runs.append(Run("filling the memory", kind, 32))
    runs += [Run("VARs that search", *setting) for setting in settings]
    if kind != "cpu":
        runs += [Run(job, "cpu", 32) for job in main]
    return runs


def _command(run: Run) -> list[str]:
    return [sys.executable, "-m", "benchmarks.quick", run.job, str(run.bits)]


def in_a_process(run: Run, seconds: float) -> Iterator[Outcome]:
    """The outcomes of a run as they come. If its process dies or outlasts these seconds, the last one says so."""
    environment = with_our_path(os.environ) | ({"JAX_PLATFORMS": "cpu"} if run.kind == "cpu" else {})
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            _command(run), cwd=ROOT, env=environment, stdout=subprocess.PIPE, stderr=log
        ) as process,
    ):
        deadline = time.monotonic() + seconds
        timer = threading.Timer(seconds, process.kill)
        timer.start()
        try:
            yield from (Outcome(**json.loads(line)) for line in process.stdout if line.startswith(b"{"))
            process.wait()
        finally:
            is_late = time.monotonic() >= deadline
            timer.cancel()
            process.kill()
        if is_late:
            raise TimeoutError
        if process.returncode:
            log.seek(0)
            yield Outcome(run.job, failure=f"exit status {process.returncode}: {log.read()[-250:]}")


def _rates(found: dict[tuple[str, str, int], Outcome], kind: str) -> Iterator[str]:
    """The table of duals beside the plain method's, and of products beside a copy, with an accelerator's targets."""
    yield "\n| job | on | bits | rate | beside | ratio | target |\n" + "| --- " * 7 + "|"
    for (label, place, bits), outcome in found.items():
        other = found.get((PLAIN_DUALS if label == OUR_DUALS else _COPY, place, bits))
        if not (outcome.work and other) or label in (_COPY, PLAIN_DUALS):
            continue
        rate, other_rate = outcome.work / outcome.warm, other.work / other.warm
        if label == OUR_DUALS:
            cells, least = f"{rate / 1e6:.3g} million a second | plain `vmap`: {other_rate / 1e6:.3g}", 3.0
        else:
            cells, least = (
                f"{rate / 1e9:.3g} GB/s | a copy: {other_rate / 1e9:.3g}",
                0.5 * ("`expect`" in label),
            )
        target = ""
        if least and place != "cpu":
            target = f"≥ {least:g}" if rate >= least * other_rate else f"≥ {least:g} (missed)"
        yield f"| {label} | {place} | {bits} | {cells} | {rate / other_rate:.3g} | {target} |"
    if kind != "cpu":
        yield "\nThe large build, the sweeps and the products are to be at least 20 times as quick as the CPU."


def _default_device() -> tuple[str, str]:
    """The default device's kind, and a line about the machine. Another process asks, so that this one holds none."""
    command = [sys.executable, "-m", "benchmarks.quick"]
    answer = subprocess.run(
        command, cwd=ROOT, env=with_our_path(os.environ), stdout=subprocess.PIPE, check=True
    )
    return tuple(json.loads(answer.stdout.splitlines()[-1]))


def lines(report: Report, budget: float | None = None) -> Iterator[str]:
    """The lines of the report, each as soon as it is known."""
    start = time.monotonic()
    kind, about = _default_device()
    budget = budget or (_CPU_BUDGET if kind == "cpu" else _ACCELERATOR_BUDGET)
    yield f"{about}\n\n{report.HEAD}"
    found, left_out = {}, []
    for run in planned(kind):
        left = 0.98 * budget - (time.monotonic() - start)
        share = _LARGEST_SHARE * budget
        if left < _FEWEST_SECONDS:
            left_out.append(run)
            continue
        try:
            for outcome in in_a_process(run, min(left, share)):
                yield report.line(outcome, run.kind, run.bits)
                if not outcome.failure:
                    found[outcome.label, run.kind, run.bits] = outcome
        except TimeoutError:
            if left < share:
                left_out.append(run)
            else:
                yield report.line(
                    Outcome(run.job, failure=f"stopped after {share:.0f} s"), run.kind, run.bits
                )
    yield from _rates(found, kind)
    if left_out:
        yield (
            "\nThe time ran out for: "
            + "; ".join(f"{x.job} on {x.kind} in {x.bits} bits" for x in left_out)
            + "."
        )
    yield f"{report.verdict()} It took {time.monotonic() - start:.0f} s."


if __name__ == "__main__":
    device = jax.devices()[0]
    if len(sys.argv) == 1:
        print(json.dumps([device.platform, machine(device)]))
    else:
        _, name, bits = sys.argv
        for outcome in outcomes(name, JOBS[name], True, device, int(bits)):
            print(json.dumps(outcome._asdict()), flush=True)
