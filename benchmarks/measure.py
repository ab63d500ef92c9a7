"""Timing, and the row of results that every benchmark yields."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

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


def peer(name: str) -> Any:
    """A module to compare with, or `None` if it is not installed. Its figures are then left blank."""
    return import_module(name) if find_spec(name.partition(".")[0]) else None


def faster(what: str, ours: Timing, name: str, seconds: float | None, at_least: float | None) -> Row:
    """The row for how many times faster we are than a peer, which has no seconds if it is absent."""
    if seconds is None:
        return Row(what, str(ours))
    return Row(what, str(ours), f"{name}: {duration(seconds)}", seconds / ours.warm, at_least)


def with_our_path(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment, with this checkout put before whatever else is on Python's path."""
    folders = [str(ROOT), *filter(None, [environment.get("PYTHONPATH")])]
    return {**environment, "PYTHONPATH": os.pathsep.join(folders)}


def fresh_process(code: str, **options: Any) -> tuple[float, str]:
    """The seconds and the output of a new Python process. In any folder, it can import these benchmarks."""
    options["env"] = with_our_path(options.get("env", os.environ))
    options = {"cwd": ROOT, "check": True, "capture_output": True, "text": True} | options
    seconds, result = once(lambda: subprocess.run([sys.executable, "-c", code], **options))
    return seconds, result.stdout


@contextmanager
def checkout(commit: str) -> Iterator[str | None]:
    """A folder with the package as it was at a commit, or `None` in a copy that lacks that history."""
    command = ["git", "archive", commit, "jaxdisc"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True) if shutil.which("git") else None
    if archive is None or archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def named_var(name: str) -> jd.VAR:
    """One of the reference VARs."""
    return jd.VAR(**{key: VARS[name][key] for key in ("coefs", "cov", "intercept")})


def port_arguments(process: jd.VAR) -> list[np.ndarray]:
    """A VAR as the authors' port takes it."""
    return [np.asarray(x, float) for x in (process.intercept, process.coefs, process.cov)]
