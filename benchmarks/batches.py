"""`sweep` over VARs on the automatic grid."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxdisc as jd
from benchmarks.measure import VARS, Row, duration, fresh_process, timed

_COUNT, _N = 200, 9
_FIRST = """
import time, jax
jax.config.update("jax_enable_x64", True)
import jaxdisc as jd
from benchmarks import batches

draws = batches.draws()
grid = {grid}
jax.block_until_ready(jax.numpy.asarray(draws[0]) + 1)
start = time.perf_counter()
jax.block_until_ready(jd.sweep(lambda *x: batches.chain(*x, grid=grid), *draws))
print(time.perf_counter() - start)
"""


def draws() -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and covariances around those of Schmitt-Grohé and Uribe, as from a posterior."""
    rng, center = np.random.default_rng(0), VARS["schmitt_grohe_uribe"]
    scales = 1 + 0.05 * rng.normal(size=(_COUNT, 2))
    return (
        center["coefs"] * (1 + 0.02 * rng.normal(size=(_COUNT, 2, 2))),
        center["cov"] * scales[:, None] * scales[..., None],
    )


def chain(coefs: np.ndarray, cov: np.ndarray, grid: object = "auto") -> jd.Chain:
    """One member."""
    return jd.maxent(jd.VAR(coefs=coefs, cov=cov), _N, grid=grid)


def first_call() -> Iterator[Row]:
    """The first sweep of a new process."""
    grids = ("'auto'", "jd.fit_grid(jd.VAR(coefs=draws[0][0], cov=draws[1][0]), 9)")
    auto, pinned = (float(fresh_process(_FIRST.format(grid=x))[1]) for x in grids)
    label = f"First sweep of {_COUNT} two-variable VARs, n {_N}"
    yield Row(label, duration(auto), f"pinned grid: {duration(pinned)}", auto / pinned, at_most=3)


def warm() -> Iterator[Row]:
    """Against a Python loop, and with one member that has no exact grid."""
    easy, compiled = draws(), jax.jit(chain)
    ours = timed(lambda: jd.sweep(chain, *easy)).warm
    loop = timed(lambda: [chain(*x) for x in zip(*easy, strict=True)]).warm
    yield Row("The same, warm", duration(ours), f"a Python loop: {duration(loop)}", loop / ours, 3)
    for name in ("cycle", "correlated_shocks"):
        batch = tuple(
            np.concatenate([[VARS[name][key]], x[1:]]) for key, x in zip(("coefs", "cov"), easy, strict=True)
        )
        own = timed(lambda batch=batch: compiled(batch[0][0], batch[1][0])).warm
        slower = timed(lambda batch=batch: jd.sweep(chain, *batch)).warm
        other = f"without it: {duration(ours)}; alone under `jit`: {duration(own)}"
        yield Row(
            f"With `{name}` as one member, less its own time",
            duration(max(slower - own, 0)),
            other,
            max(slower - own, 0) / ours,
            at_most=1.5,
        )
        stack = jax.device_get(jd.sweep(chain, *batch).P)
        gap = max(np.abs(P - chain(*x).P).max() for P, *x in zip(stack, *batch, strict=True))
        yield Row("Largest gap in `P` between a member and its plain call", f"{gap:.0e}")
