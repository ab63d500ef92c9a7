"""The maximum-entropy method of Farmer, Tanaka and Toda."""

from typing import Any

import jax

from jaxdisc.base.checks import as_scalar, enforce, is_traced, one_of, whole
from jaxdisc.base.progress import waiting
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.maxent.build import build
from jaxdisc.methods.maxent.choice.resolve import resolve
from jaxdisc.methods.maxent.placer import Aims, Request, floor_rules
from jaxdisc.methods.maxent.review import review
from jaxdisc.processes.markov import MarkovProcess, require_process


def maxent(
    process: MarkovProcess,
    n: Any = None,
    *,
    grid: Any = "auto",
    moments: int = 2,
    span: Any = None,
    fallback: str = "nearest",
    prior_floor: float = 0.0,
    mesh: jax.sharding.Mesh | None = None,
) -> Chain:
    """Discretize a process so that its conditional moments are exact.

    Each row is the distribution on the grid that is closest, in Kullback-Leibler divergence, to the
    true conditional density among those with the true conditional moments.

    Args:
        process: Any process.
        n: The number of points per axis: an integer, or one per axis. It can be left out when `grid`
            is your own points or a result of `fit_grid`.
        grid: "auto", "even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis", a result of
            `fit_grid`, or your own points in your units: an array, a list with an array per axis, or
            a `(J, K)` array with one state per row.
        moments: How many leading conditional moments to match.
        span: The half-width in unconditional standard deviations, or one per axis.
        fallback: What a row does with the first moment that it cannot match: "nearest" gives it the
            closest attainable value, and "drop" leaves it free.
        prior_floor: The least prior weight of a node. The authors use 1e-8, with `fallback="drop"`.
        mesh: Devices to spread the states over.

    Outside tracing, a shortfall that matters gives one `jd.MomentWarning`.

    Example:
        >>> chain = jd.maxent(jd.AR1(rho=0.99, sigma=0.1), 9)
        >>> print(f"{chain.autocov(1) / chain.cov():.10f}")
        0.9900000000
    """
    process, moments = require_process(process), whole("moments", moments, 1)
    aims = Aims(moments, one_of("fallback", fallback, ("nearest", "drop")) == "nearest")
    floor = _checked_floor(prior_floor, process)
    enforce(process.moment_rules(moments))
    with waiting("discretizing"):
        placer, verdict = resolve(process, n, grid, span, aims, mesh)
        built = build(aims, Request(process, placer, floor), mesh)
        review(built, process, isinstance(grid, str) and grid == "auto", verdict)
    return built.chain


def _checked_floor(value: Any, process: MarkovProcess) -> Any:
    """The floor, or `None` for zero."""
    if type(value) is float and value == 0:
        return None
    floor = as_scalar("prior_floor", value, process.dtype)
    enforce(floor_rules(floor))
    return floor if is_traced(floor) or float(floor) else None
