"""Point clouds: their errors against closed forms, and what they cost."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxdisc as jd
from benchmarks.measure import Row, duration, fresh_process, once
from tests.cloud_scores import LARGE_VARS, large_var, scores

_STATES = 16_384
_BUILD = """
import jax, warnings
jax.config.update("jax_enable_x64", {x64})
warnings.simplefilter("ignore")
import jaxdisc as jd
from benchmarks.measure import once
from tests.cloud_scores import large_var
for _ in range(2):
    print(once(lambda: jd.maxent(large_var("{name}"), grid="cloud", max_states={states}))[0])
print(1024 * int(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]))
"""


def _random_var(size: int, lags: int) -> jd.VAR:
    """A seeded VAR with correlated shocks and a spectral radius of 0.95."""
    rng = np.random.default_rng([size, lags])
    coefs = 0.15 * rng.normal(size=(lags, size, size)) / np.arange(1, lags + 1)[:, None, None]
    coefs[0] += np.diag(rng.uniform(0.2, 1, size))
    companion = np.vstack([np.hstack(coefs), np.eye((lags - 1) * size, lags * size)])
    shrink = 0.95 / abs(np.linalg.eigvals(companion)).max()
    root = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    return jd.VAR(coefs=coefs * shrink ** np.arange(1, lags + 1)[:, None, None], cov=root @ root.T)


def _errors(what: str, process: jd.VAR, chain: jd.Chain) -> Row:
    """The last variable is the short rate."""
    found = scores(process, chain, rate=-1)
    return Row(
        what,
        f"autocorrelation {found['autocov']:.0e}, variance {found['variance']:.1%}",
        f"yield {found['bond']:.2g} bp, annuity {found['tree']:.2%}, call {found['call']:.1%}",
    )


def errors() -> Iterator[Row]:
    """The fitted VARs, and two random ones that no constant was tuned on."""
    processes = {f"`{name}`": large_var(name) for name in LARGE_VARS}
    processes |= {f"Random, {size} x {lags}": _random_var(size, lags) for size, lags in ((8, 1), (3, 3))}
    for what, process in processes.items():
        yield _errors(what, process, jd.maxent(process, grid="cloud", max_states=_STATES))


def speed() -> Iterator[Row]:
    """The whole public call, which also places the points."""
    for name in ("us3x4", "us6x1"):
        script = _BUILD.format(x64=jax.config.jax_enable_x64, name=name, states=_STATES)
        first, warm, peak = map(float, fresh_process(script)[1].split())
        what, compiling = f"`{name}`: build, and peak memory in GB", first - warm
        yield Row(what, f"{duration(warm)} (compile {compiling:.1f} s)", "", peak / 1e9, at_most=1.5)
    process = large_var("us6x1")
    seconds, chain = once(lambda: jd.maxent(process, grid="cloud", max_states=10 * _STATES))
    what = f"`us6x1` on {10 * _STATES:,} states"
    yield Row(
        f"{what}, compile included",
        duration(seconds),
        f"{_STATES:,}, warm: {duration(warm)}",
        seconds / warm,
        at_most=20,
    )
    yield _errors(what, process, chain)
