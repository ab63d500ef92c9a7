"""The maximum-entropy method of Farmer, Tanaka and Toda."""

from typing import Any

import jax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import as_scalar, enforce, is_traced, one_of, positive, show, whole
from jaxdisc.base.errors import MomentWarning, is_ignored, warn, with_usage_advice
from jaxdisc.base.limits import checked_moments
from jaxdisc.base.progress import waiting
from jaxdisc.chain.chain import Chain
from jaxdisc.methods.maxent import review
from jaxdisc.methods.maxent.build import build
from jaxdisc.methods.maxent.choice import automatic
from jaxdisc.methods.maxent.choice.size.fit import fit
from jaxdisc.methods.maxent.choice.size.search import DEFAULT_STATES, DEFAULT_TOL, Goal, Search, Trial
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.request import INVALID, SHORT, Built, Request, SolverOptions, floor_rules
from jaxdisc.methods.maxent.resolve import checked_sizes, resolve
from jaxdisc.methods.single import is_single, single_point
from jaxdisc.processes.markov import MarkovProcess, require_process


@with_usage_advice
def maxent(
    process: MarkovProcess,
    n: Any = None,
    *,
    distribution_tol: float | None = None,
    tol: float | None = None,
    max_states: int | None = None,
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

    With no size, the chain has a distribution error of at most 1e-3, or else is the best within 20,000 states and comes
    with a warning.

    Args:
        process: Any process.
        n: The number of points per axis: an integer, or one per axis. One point switches a shock off. It can
            be left out when `grid` is your own points or a result of `fit_grid`.
        distribution_tol: In place of `n`, an error in the whole distribution, as in `Accuracy.distribution_error`.
        tol: In place of `n`, an error in two moments alone, as in `Accuracy.error`. The chain is the smallest found
            that reaches it, which for an AR(1) has three states.
        max_states: In place of `n`, a number of states. The chain has the best two moments found within it, or has
            them to 1e-6, and then the least distribution error. With a tolerance, it is a limit.
        grid: "auto", "even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis", a result of
            `fit_grid`, or your own points in your units: an array, a list with an array per axis, or
            a `(J, K)` array with one state per row.
        moments: How many leading conditional moments to match.
        span: The half-width in unconditional standard deviations, or one per axis.
        fallback: What a row does with the first moment that it cannot match: "nearest" gives it the
            closest attainable value, and "drop" leaves it free.
        prior_floor: The least prior weight of a node. The authors use 1e-8, with `fallback="drop"`.
        mesh: Devices to spread the states over.

    Outside tracing, an error that matters gives one `jd.MomentWarning`.

    Example:
        >>> chain = jd.maxent(jd.AR1(rho=0.99, sigma=0.1))
        >>> print(chain.n_states, f"{chain.autocov(1) / chain.cov():.10f}")
        33 0.9900000000
    """
    process, moments = require_process(process), checked_moments(moments)
    if isinstance(grid, Grid) and grid._structure:
        process = process._structured_as(grid._structure)
    options = SolverOptions(moments, one_of("fallback", fallback, ("nearest", "drop")) == "nearest")
    floor = _checked_floor(prior_floor, process)
    enforce(process.moment_rules(moments))
    chosen = None if isinstance(grid, str) and grid == "auto" else grid
    goal = _checked_goal(process, distribution_tol, tol, max_states, n=n, span=span, grid=chosen)
    if is_single(n) and isinstance(grid, str):
        return single_point(process, "maxent")
    with waiting("discretizing"):
        if goal is None:
            spec, estimate, tried = resolve(process, n, grid, span, options, mesh)
            built = build(options, Request(process, spec, floor), mesh, tried)
        else:
            built, estimate = _sized(process, goal, options, floor, mesh).built, None
        # A chain that met a tolerance has been measured, and one with a single point has no shock to match.
        reviewed = not (goal and (goal.tol or goal.distribution_tol)) and 1 not in built.chain.shape
        if reviewed and checked_status(built, process) == SHORT and not is_ignored(MomentWarning):
            warn(review.short_rows(built, process, estimate), MomentWarning)
    return built.chain


@with_usage_advice
def fit_grid(
    process: MarkovProcess,
    n: Any = None,
    *,
    moments: int = 2,
    distribution_tol: float | None = None,
    tol: float | None = None,
    max_states: int | None = None,
) -> Grid:
    """The grid that `maxent` chooses with these arguments, as a value to pass back as `grid=`.

    Pinning the grid skips the search in later calls, and makes the chain a smooth function of the
    parameters, which is what calibration needs.

    Args:
        process: The process to suit.
        n: The number of points per axis: an integer, or one per axis.
        moments: The number of moments that `maxent` will be asked for.
        distribution_tol: In place of `n`, the distribution error to reach. With no size, it is as in `maxent`.
        tol: In place of `n`, the error to reach in two moments.
        max_states: In place of `n`, the most states.

    Example:
        >>> grid = jd.fit_grid(jd.AR1(rho=0.9, sigma=0.1), 9)
        >>> jd.maxent(jd.AR1(rho=0.91, sigma=0.1), 9, grid=grid)
        Chain(maxent, 9 states, float64, 2 moments matched in all rows)
    """
    process, moments = require_process(process), checked_moments(moments)
    goal = _checked_goal(process, distribution_tol, tol, max_states, n=n)
    with waiting("choosing the grid"):
        if goal is None:
            grid = automatic.choose(process, checked_sizes(process, n, moments), moments).grid
        else:
            grid = _sized(process, goal, SolverOptions(moments, True)).grid
    return grid._replace(_structure=process._structure)


def checked_status(built: Built, process: MarkovProcess) -> int | None:
    """A chain's status, or `None` if it is traced. A concrete chain that is NaN is an error."""
    if is_traced(built.status, built.chain):
        return None
    if (status := built.status.item()) == INVALID:
        process.check()
        raise ValueError(process.explain_nan(built.chain.states, built.chain.moments))
    return status


def _sized(process: MarkovProcess, goal: Goal, *options: Any) -> Trial:
    """The chain for a goal. A miss is an error, or a warning if the user stated no goal."""
    with jax.core.eval_context():
        if best := fit(search := Search(process, goal, *options)):
            checked_status(best.built, process)
        miss = review.missed_goal(search, best)
    if best is None or (miss and not goal.lenient):
        raise ValueError(miss)
    warn(miss, MomentWarning)
    return best


def _checked_goal(
    process: MarkovProcess, distribution_tol: Any, tol: Any, max_states: Any, **others: Any
) -> Goal | None:
    """The goal, unless the user gave the size. `others` are the arguments that a goal replaces."""
    limits = {"distribution_tol": distribution_tol, "tol": tol, "max_states": max_states}
    name = next((key for key, value in limits.items() if value is not None), None)
    given = [key for key, value in others.items() if value is not None]
    if name is None and given == ["span"]:
        raise TypeError("n=None: with span, pass the points per axis as n.")
    if name is None and given:
        return None
    if given:
        raise ValueError(
            f"{name} chooses the grid and its points, but {given[0]}={show(others[given[0]])} was given too: pass one."
        )
    if is_traced(process, distribution_tol, tol):
        raise TypeError(
            f"{name or 'With no n, maxent'} chooses the chain's shape, which cannot depend on traced values: call "
            f"grid = jd.fit_grid(process{f', {name}=...' if name else ''}) outside jit, vmap and grad, and "
            "jd.maxent(process, grid=grid) inside."
        )
    if name is None:
        # A chain that is a dense matrix takes too long to solve past that size.
        dense = len(process.axes) == 1 or not getattr(process, "separable", True)
        return Goal(None, DEFAULT_TOL, thresholds.DENSE if dense else DEFAULT_STATES, lenient=True)
    for key in ("distribution_tol", "tol"):
        if limits[key] is not None:
            limits[key] = float(as_scalar(key, limits[key]))
            enforce([positive(key, limits[key])])
    most = None if max_states is None else whole("max_states", max_states, 1)
    return Goal(limits["tol"], limits["distribution_tol"], most)


def _checked_floor(value: Any, process: MarkovProcess) -> Any:
    """The floor, or `None` for zero."""
    if type(value) is float and value == 0:
        return None
    floor = as_scalar("prior_floor", value, process.dtype)
    enforce(floor_rules(floor))
    return floor if is_traced(floor) or float(floor) else None
