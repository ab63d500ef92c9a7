"""Point clouds: their errors against closed forms, and what they cost."""

from collections.abc import Iterator
from itertools import product

import jax
import numpy as np

import jaxdisc as jd
from benchmarks.measure import ROOT, Row, Timing, checkout, faster, fresh_process
from tests.cloud_scores import LARGE_VARS, large_var, scores

_STATES = 16_384
# The errors to reach on each fitted VAR, to two digits.
_SCORES = ("autocov", "variance", "bond", "tree", "call")
_TARGETS = {
    "us2x2": (2e-7, 0.013, 0.021, 0.00031, 0.0028),
    "us4x1": (2.8e-7, 0.011, 0.029, 0.00035, 0.0094),
    "us3x2": (7.6e-5, 0.056, 0.39, 0.0022, 0.015),
    "us6x1": (5.7e-7, 0.023, 0.05, 0.0006, 0.015),
    "us4x2": (0.00017, 0.11, 0.65, 0.0064, 0.021),
    "dk4x2": (0.00076, 0.16, 0.98, 0.0044, 0.044),
    "us3x4": (0.015, 0.15, 1.8, 0.0079, 0.078),
    "us7x2": (0.044, 0.31, 5.9, 0.056, 0.11),
    "us7x4": (0.16, 0.33, 24, 0.26, 0.46),
}
_BUILD = """
import jax, warnings
jax.config.update("jax_enable_x64", {x64})
warnings.simplefilter("ignore")
import jaxdisc as jd
from benchmarks.measure import once
from tests.cloud_scores import large_var
for _ in range({calls}):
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


def _errors(what: str, process: jd.VAR, chain: jd.Chain, targets: tuple[float, ...] | None = None) -> Row:
    """The last variable is the short rate. The ratio is that of the error which is largest beside its target."""
    found = scores(process, chain, rate=-1)
    row = Row(
        what,
        f"autocorrelation {found['autocov']:.1e}, variance {found['variance']:.1%}",
        f"yield {found['bond']:.2g} bp, annuity {found['tree']:.2%}, call {found['call']:.1%}",
    )
    if targets is None:
        return row
    ratios = [float(f"{found[key]:.2g}") / target for key, target in zip(_SCORES, targets, strict=True)]
    return row._replace(ratio=max(ratios), at_most=1)


def errors() -> Iterator[Row]:
    """The fitted VARs, and two random ones that no constant was tuned on."""
    processes = {name: large_var(name) for name in LARGE_VARS}
    processes |= {f"Random, {size} x {lags}": _random_var(size, lags) for size, lags in ((8, 1), (3, 3))}
    for what, process in processes.items():
        chain = jd.maxent(process, grid="cloud", max_states=_STATES)
        yield _errors(what, process, chain, _TARGETS.get(what))


def _costs(name: str, states: int, calls: int, folder: str | None = None) -> list[float]:
    """The seconds of each call in a new process, and then its peak memory. `folder` holds another version."""
    script = _BUILD.format(x64=jax.config.jax_enable_x64, name=name, states=states, calls=calls)
    return list(map(float, fresh_process(script, cwd=folder or ROOT)[1].split()))


def speed() -> Iterator[Row]:
    """The whole public call, which also places the points, beside the release that placed them in NumPy."""
    # Each job has the speed-up to reach in each of its calls.
    jobs = [("us6x1", _STATES, (2, 3)), ("us3x4", _STATES, (2, 3)), ("us6x1", 10 * _STATES, (4,))]
    with checkout("d16ec56") as folder:
        for name, states, targets in jobs:
            what, ours = f"`{name}` on {states:,} states", _costs(name, states, len(targets))
            theirs = _costs(name, states, len(targets), folder) if folder else [None] * len(ours)
            for call, target, own, other in zip(("first", "later"), targets, ours, theirs, strict=False):
                yield faster(f"{what}, {call} call", Timing(own, 0), "d16ec56", other, target)
            other_peak = f"d16ec56: {theirs[-1] / 1e9:.2f}" if theirs[-1] else ""
            yield Row(f"{what}, peak memory in GB", f"{ours[-1] / 1e9:.2f}", other_peak)


def by_size() -> Iterator[Row]:
    """The two VARs that a cloud serves worst, as the states grow."""
    for name, states in product(("us7x2", "us7x4"), (10 * _STATES, 1_000_000)):
        process = large_var(name)
        yield _errors(
            f"`{name}` on {states:,} states", process, jd.maxent(process, grid="cloud", max_states=states)
        )
