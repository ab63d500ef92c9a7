"""What a script that calls once waits for: whole processes in float64, with default arguments and an empty cache."""

import compileall
import math
import os
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.measure import LARGE_VARS, ROOT, VARS, Row, checkout, duration, fresh_process, peer

_RUNS = 3
_START = """
import time, warnings, jax
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
import jaxdisc as jd

def clock(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    print(time.perf_counter() - start)

def price(rho):
    chain = jd.maxent(jd.AR1(rho=rho, sigma=0.02, mean=0.018), 9)
    return chain.stationary() @ jd.models.LucasTree(beta=0.95, gamma=2).price_dividend(chain)

def var_price(rho):
    chain = jd.maxent(jd.VAR(coefs=[[rho, 0.1], [0.05, 0.6]], cov=[[1e-4, 3e-5], [3e-5, 1e-4]]), 9)
    return chain.stationary() @ jd.models.LucasTree(beta=0.95, gamma=2).price_dividend(chain)
"""


def _var(name: str) -> str:
    table = (VARS | LARGE_VARS)[name]
    return f"jd.VAR(coefs={table['coefs']}, cov={table['cov']})"


def _ratio(what: str, ours: float, name: str, other: float, at_most: float | None) -> Row:
    """The row for our time over another, which is NaN if it could not be measured."""
    if math.isnan(other):
        return Row(what, duration(ours))
    return Row(what, duration(ours), f"{name}: {duration(other)}", ours / other, at_most=at_most)


def _script(call: str) -> str:
    return f"{_START}print(({call}).stationary())"


def _seconds(script: str | None, **options: Any) -> float:
    """The time of a script, or NaN for that of an absent peer."""
    return fresh_process(script, **options)[0] if script else math.nan


def _port_script(name: str) -> str | None:
    arguments = ", ".join(str(VARS[name][key]) for key in ("intercept", "coefs", "cov"))
    return peer("discretization") and f"import discretization; discretization.discrete_var({arguments}, 9)"


def processes() -> Iterator[Row]:
    """The median of three, taken in turns so that a busy moment hits both sides. Each ends with the stationary law."""
    two, command = _var("gospodinov_lkhagvasuren"), "import runpy; runpy.run_module('jaxdisc')"
    fat_tailed = "jd.AR(coefs=[0.9], shock=jd.StudentT(df=5, std=0.1))"
    against_port = {
        "Two-variable VAR, n 9": (_script(f"jd.maxent({two}, 9)"), 1.1),
        "The same with no size": (_script(f"jd.maxent({two})"), 1.25),
        "Three US series, no size": (_script(f"jd.maxent({_var('us_unemployment_inflation_rate')})"), 1.5),
        "Four US series, no size": (_script(f"jd.maxent({_var('us4x1')})"), 4),
        "AR(1) with Student's t shocks, no size": (_script(f"jd.maxent({fat_tailed})"), 2.5),
        "A cyclical two-variable VAR with no exact grid, n 9": (_script(f"jd.maxent({_var('cycle')}, 9)"), 3),
        "`python -m jaxdisc`": (command, 2.5),
        "`python -m jaxdisc`, run again": (command, None),
    }
    scripts = [
        peer("quantecon")
        and "import quantecon; quantecon.markov.rouwenhorst(9, 0.9, 0.1).stationary_distributions",
        _port_script("gospodinov_lkhagvasuren"),
        _port_script("cycle"),
        _START,
        _script("jd.maxent(jd.AR1(rho=0.9, sigma=0.1), 9)"),
        *(script for script, _ in against_port.values()),
    ]
    compileall.compile_dir(ROOT / "jaxdisc", quiet=1)  # As pip has done for the peers.
    _seconds(scripts[0])  # Numba keeps a cache of its own, which QuantEcon's users have.
    runs = []
    for _ in range(_RUNS):
        with tempfile.TemporaryDirectory() as cache:
            runs.append([_seconds(x, env=os.environ | {"XDG_CACHE_HOME": cache}) for x in scripts])
    quantecon, port, hard_port, imports, ar1, *others = np.median(runs, axis=0)
    yield Row("Importing JAX and jaxdisc", duration(imports))
    yield _ratio("AR(1), n 9", ar1, "QuantEcon's Rouwenhorst", quantecon, 0.8)
    for (label, (_, target)), seconds in zip(against_port.items(), others, strict=True):
        yield _ratio(label, seconds, "port, two variables, n 9", port, target)
    if not math.isnan(hard_port):
        yield Row("The port's script for the cyclical VAR, n 9", "", duration(hard_port))


def within_a_process() -> Iterator[Row]:
    """The second of two calls against the first."""
    ar1, var = "jd.AR1(rho=0.9, sigma=0.1)", _var("gospodinov_lkhagvasuren")
    cases = [
        ("AR(1): n 21 after n 9", f"jd.maxent({ar1}, 9)", f"jd.maxent({ar1}, 21)", 0.333),
        ("VAR: n 15 after n 9", f"jd.maxent({var}, 9)", f"jd.maxent({var}, 15)", 0.333),
        (
            "`jit(grad)` of an AR(1) price after `jit`",
            "jax.jit(price)(0.5)",
            "jax.jit(jax.grad(price))(0.5)",
            2,
        ),
        ("The same after a plain call", "price(0.5)", "jax.jit(jax.grad(price))(0.5)", 2),
    ]
    for label, *calls, target in cases:
        script = _START + "".join(f"clock(lambda: {call})\n" for call in calls)
        first, second = np.median(
            [list(map(float, fresh_process(script)[1].split())) for _ in range(_RUNS)], axis=0
        )
        yield _ratio(label, second, "first call", first, target)


def against_release() -> Iterator[Row]:
    """Compiling a gradient, and warm plain calls, beside the release that compiled every step for every shape."""
    warm_calls = {
        "AR(1)": "jd.AR1(rho=0.9, sigma=0.1)",
        "two-variable VAR": _var("gospodinov_lkhagvasuren"),
        "three US series": _var("us_unemployment_inflation_rate"),
        "cyclical VAR": _var("cycle"),
    }
    script = (
        _START + "clock(lambda: jax.jit(jax.grad(var_price))(0.5))\nfrom benchmarks.measure import timed\n"
    )
    for process in warm_calls.values():
        script += f"process = {process}\nprint(timed(lambda: jd.maxent(process, 9)).warm)\n"
    targets = {"`jit(grad)` of a price on the automatic two-variable grid": 0.5}
    targets |= {f"A warm call at n 9: {name}": 1 for name in warm_calls}
    with checkout("7a068cb") as folder:
        blank = [math.nan] * len(targets)
        times = [map(float, fresh_process(script, cwd=x)[1].split()) if x else blank for x in (ROOT, folder)]
    for (label, target), ours, theirs in zip(targets.items(), *times, strict=True):
        yield _ratio(label, ours, "7a068cb", theirs, target)
