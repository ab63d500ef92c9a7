"""Where the time goes in the calls that are near their targets or miss them, by JAX's profiler."""

import gzip
import json
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax

import jaxdisc as jd
from benchmarks.families import MIXTURE
from benchmarks.measure import Row, duration, named_var, timed
from jaxdisc.cli.device_jobs import dense_var


def _profile(label: str, call: Callable[[], Any], calls: int = 10) -> Row:
    """The profiler slows small kernels, so the call's own time is measured without it."""
    warm, options = timed(call).warm, jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            for _ in range(calls):
                jax.block_until_ready(call())
        events = json.loads(gzip.decompress(next(Path(folder).rglob("*.trace.json.gz")).read_bytes()))[
            "traceEvents"
        ]
    kernels = [
        x for x in events if "hlo_op" in x.get("args", {}) and not re.match("while|call|cond", x["name"])
    ]
    times: Counter[str] = Counter()
    for event in kernels:
        times[event["name"].split(".")[0]] += event["dur"]
    shares = ", ".join(f"`{name}` {time / times.total():.0%}" for name, time in times.most_common(3))
    count, busy = len(kernels) / calls, times.total() / calls / 1e6
    return Row(label, duration(warm), f"{count:,.0f} kernels take {duration(busy)}: {shares}")


def near_targets() -> Iterator[Row]:
    """Each is one warm call."""
    ar1, var = jd.AR1(rho=0.9, sigma=0.1), named_var("gospodinov_lkhagvasuren")
    mixture = jd.AR(coefs=[0.405], shock=jd.GaussianMixture(**MIXTURE))
    yield _profile("Gospodinov-Lkhagvasuren VAR, n 21", partial(jd.maxent, var, 21, grid="even"))
    yield _profile("Mixture AR(1), n 21", partial(jd.maxent, mixture, 21))
    yield _profile("CIR, n 15", partial(jd.maxent, jd.CIR(kappa=0.5, theta=0.04, sigma=0.1, dt=0.25), 15))
    yield _profile("`tauchen`, n 51", partial(jd.tauchen, ar1, 51))
    yield _profile(
        "One path of 1,000,000, 9 states", partial(jd.maxent(ar1, 9).simulate, jax.random.key(0), 10**6)
    )
    general = jd.maxent(dense_var(5), 11, grid="even")
    yield _profile("`expect`, general factors", partial(general.expect, general.states[:, 0]), 1)
