"""Timing, and the row of results that every benchmark yields."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

import jaxdisc as jd

ROOT = Path(__file__).parent.parent
VARS = json.loads((ROOT / "tests/data/vars.json").read_text())
LARGE_VARS = json.loads((ROOT / "tests/data/large_vars.json").read_text())


class Row(NamedTuple):
    """A measurement. `ratio` is judged against `at_least` or `at_most`, if there is one."""

    what: str
    ours: str
    other: str = ""
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None


class Timing(NamedTuple):
    """The seconds of a warm call, and what the first call took beyond that."""

    warm: float
    compile: float

    def __str__(self) -> str:
        return duration(self.warm) + (f" (compile {self.compile:.1f} s)" if self.compile > 0.2 else "")


def duration(seconds: float) -> str:
    """A time in a unit that suits it."""
    unit, size = next(
        (pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= pair[1]), ("ns", 1e-9)
    )
    return f"{seconds / size:.3g} {unit}" if seconds / size < 999 else f"{seconds / size:.0f} {unit}"


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def timed(call: Callable[[], Any]) -> Timing:
    """The median of warm calls: at least three, and as many as fit in a second."""
    first, times = once(call)[0], []
    while len(times) < 3 or sum(times) < 1:
        times.append(once(call)[0])
    return Timing(float(np.median(times)), first - float(np.median(times)))


def faster(what: str, ours: Timing, name: str, seconds: float, at_least: float | None) -> Row:
    """The row for how many times faster we are than a peer."""
    return Row(what, str(ours), f"{name}: {duration(seconds)}", seconds / ours.warm, at_least)


def fresh_process(code: str, **options: Any) -> tuple[float, str]:
    """The seconds and the output of a new Python process. In any folder, it can import these benchmarks."""
    options["env"] = options.get("env", os.environ) | {"PYTHONPATH": str(ROOT)}
    options = {"cwd": ROOT, "check": True, "capture_output": True, "text": True} | options
    seconds, result = once(lambda: subprocess.run([sys.executable, "-c", code], **options))
    return seconds, result.stdout


@contextmanager
def checkout(commit: str) -> Iterator[str]:
    """A folder with the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", commit, "jaxdisc"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def named_var(name: str) -> jd.VAR:
    """One of the reference VARs."""
    return jd.VAR(**{key: VARS[name][key] for key in ("coefs", "cov", "intercept")})


def port_arguments(process: jd.VAR) -> list[np.ndarray]:
    """A VAR as the authors' port takes it."""
    return [np.asarray(x, float) for x in (process.intercept, process.coefs, process.cov)]


def dense_var(size: int) -> jd.VAR:
    """A VAR with dense coefficients, spectral radius 0.95, and as many complex pairs as fit."""
    pairs = [(0.95, 0.03), (0.7, 0.3), (0.5, 0.7), (0.3, 1.2)][: size // 2]
    blocks = [r * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for r, a in pairs]
    basis = np.eye(size) + 0.1 * np.random.default_rng(size).normal(size=(size, size))
    return jd.VAR(
        coefs=basis @ block_diag(*blocks, *[0.8] * (size % 2)) @ np.linalg.inv(basis), cov=np.eye(size)
    )
