"""What a script that calls once waits for: whole processes in float64, with default arguments and an empty cache."""

import compileall
import os
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.measure import ROOT, VARS, Row, duration, fresh_process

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
"""


def _var(name: str) -> str:
    return f"jd.VAR(coefs={VARS[name]['coefs']}, cov={VARS[name]['cov']})"


def _ratio(what: str, ours: float, name: str, other: float, at_most: float | None) -> Row:
    return Row(what, duration(ours), f"{name}: {duration(other)}", ours / other, at_most=at_most)


def processes() -> Iterator[Row]:
    """The median of three, taken in turns so that a busy moment hits both sides."""
    arguments = ", ".join(str(VARS["gospodinov_lkhagvasuren"][key]) for key in ("intercept", "coefs", "cov"))
    command = "import runpy; runpy.run_module('jaxdisc')"
    scripts = [
        "import quantecon; quantecon.markov.rouwenhorst(9, 0.9, 0.1).stationary_distributions",
        f"import discretization; discretization.discrete_var({arguments}, 9)",
        _START,
        _START + "chain = jd.maxent(jd.AR1(rho=0.9, sigma=0.1), 9); print(chain.P, chain.stationary())",
        *(_START + f"print(jd.maxent({_var(name)}, 9).P)" for name in ("gospodinov_lkhagvasuren", "cycle")),
        _START + f"print(jd.maxent({_var('gospodinov_lkhagvasuren')}, tol=1e-4).P)",
        _START + f"print(jd.maxent({_var('gospodinov_lkhagvasuren')}).P)",
        command,
        command,
    ]
    compileall.compile_dir(ROOT / "jaxdisc", quiet=1)  # As pip has done for the peers.
    fresh_process(scripts[0])  # Numba keeps a cache of its own, which QuantEcon's users have.
    runs = []
    for _ in range(_RUNS):
        with tempfile.TemporaryDirectory() as cache:
            runs.append([fresh_process(x, env=os.environ | {"XDG_CACHE_HOME": cache})[0] for x in scripts])
    quantecon, port, imports, ar1, var, cycle, sized, safe, first, again = np.median(runs, axis=0)
    yield Row("Importing JAX and jaxdisc", duration(imports))
    yield _ratio("AR(1), n 9, with `P` and `stationary`", ar1, "QuantEcon's Rouwenhorst", quantecon, 1.25)
    yield _ratio("Two-variable VAR, n 9", var, "port", port, 1.75)
    yield _ratio("The same with `tol=1e-4`", sized, "n 9", var, 2)
    yield _ratio("The same with no size", safe, "`tol=1e-4`", sized, 1)
    yield _ratio("`cycle`, which has no exact grid, n 9", cycle, "port", port, 3.5)
    yield _ratio("`python -m jaxdisc`", first, "port", port, 4)
    yield _ratio("`python -m jaxdisc`, run again", again, "port", port, 2)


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
