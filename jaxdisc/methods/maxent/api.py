"""The maximum-entropy method of Farmer, Tanaka and Toda: its arguments, its warnings and its errors.

Everything below this file returns a status. `review.py` puts that into words, and only here is it raised or given as a
warning.
"""

import math
from dataclasses import replace
from typing import Any

import jax

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import to_device
from jaxdisc.base.checks import as_scalar, enforce, is_sequence, is_traced, one_of, positive, show, whole
from jaxdisc.base.errors import (
    MomentWarning,
    is_collecting,
    is_ignored,
    warn,
    warn_of_grid,
    with_usage_advice,
)
from jaxdisc.base.limits import checked_moments
from jaxdisc.base.progress import waiting
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.methods.assemble import (
    axis_sizes,
    axis_spans,
    is_single,
    require_frame_room,
    single_point,
    within_memory,
)
from jaxdisc.methods.maxent import review
from jaxdisc.methods.maxent.build import (
    INVALID,
    MATCHED,
    SHORT,
    Built,
    Request,
    SolverOptions,
    build,
    distribution_errors,
    floor_rules,
)
from jaxdisc.methods.maxent.choose import Chosen, choose
from jaxdisc.methods.maxent.cloud import (
    FEWEST_STATES,
    Cloud,
    choose_cloud,
    cloud_advice,
    cloud_chain,
    cloud_obstacle,
    cloud_shortfall,
    reviewed_cloud,
)
from jaxdisc.methods.maxent.grid import (
    Grid,
    GridSpec,
    Named,
    OwnAxes,
    OwnStates,
    anchored,
    free_axes,
    held_still,
    own_points,
    require_fixable,
    with_spans,
)
from jaxdisc.methods.maxent.size import DEFAULT_STATES, DEFAULT_TOL, Goal, Search, Trial, fit
from jaxdisc.processes.by_variable import ByVariable, by_variable
from jaxdisc.processes.linear import is_rotatable, prepared
from jaxdisc.processes.markov import JointProcess, MarkovProcess, require_process
from jaxdisc.processes.nodes import NAMES, ON_INTERVAL

# A cloud's rows are samples, which leaves it a distribution error of more than this. One with less room than this
# is no rival to a tensor grid.
_CLOUD_FLOOR, _LEAST_ROOM = 0.04, 0.1
_NAMES = ("auto", *NAMES, "product", "cloud")


@within_memory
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
    with a warning. For a large VAR with one lag, that may be a cloud.

    Args:
        process: Any process.
        n: The number of points per axis: an integer, or one per axis. One point switches a shock off. It can
            be left out when `grid` is your own points or a result of `fit_grid`.
        distribution_tol: In place of `n`, an error in the whole distribution, as in `Accuracy.distribution_error`.
        tol: In place of `n`, an error in two moments alone, as in `Accuracy.error`. The chain is the smallest found
            that reaches it, which for an AR(1) has three states.
        max_states: In place of `n`, a number of states. The chain has the best two moments found within it, or has
            them to 1e-6, and then the least distribution error. With a tolerance, it is a limit.
        grid: "auto", "even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis", "product", "cloud", a
            result of `fit_grid`, or your own points in your units: an array, a list with an array per axis, or
            a `(J, K)` array with one state per row. "product" gives a VAR a grid for each variable, with or without
            `n`. A "cloud" is for a large Gaussian VAR. It has `max_states` points, 20,000 by default, and matches
            the moments closely but not exactly. With lags, its columns are those of `VAR.forecast_state`.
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
    own, is_product = process, isinstance(grid, str) and grid == "product"
    options = SolverOptions(moments, one_of("fallback", fallback, ("nearest", "drop")) == "nearest")
    floor = _checked_floor(prior_floor, process)
    enforce(process.moment_rules(moments))
    if _is_cloud(grid):
        unused = {
            "n": n,
            "distribution_tol": distribution_tol,
            "tol": tol,
            "span": span,
            "prior_floor": floor,
        }
        unused["fallback"] = None if options.nearest else fallback
        with waiting("discretizing"):
            return reviewed_cloud(process, *_cloud(process, grid, max_states, moments, unused, mesh), mesh)
    if is_product:
        process, grid = by_variable(process), "auto"
    elif isinstance(grid, Grid) and grid._given and len(grid.shape) == len(process.axes):
        process = by_variable(process, grid._given, getattr(grid, "_frame", None))
    chosen = None if isinstance(grid, str) and grid == "auto" else grid
    goal = _checked_goal(process, distribution_tol, tol, max_states, n=n, span=span, grid=chosen)
    if is_single(n) and isinstance(grid, str):
        return single_point(process, "maxent")
    with waiting("discretizing"):
        if goal is None:
            # Choosing and building share the algebra of a VAR, which a trace would otherwise hold twice.
            ready = _ready(process, n, mesh) if isinstance(grid, str) else process
            spec, tried = _resolve(ready, n, grid, span, options)
            reusable = (
                tried
                and options == (2, True)
                and floor is mesh is None
                and tried.chain.n_states <= thresholds.DENSE
            )
            built = tried if tried and reusable else build(options, Request(ready, spec, floor), mesh)
        else:
            spec, built, *_ = _sized(process, goal, options, floor, mesh)
        # A chain that met a tolerance has been measured, and one with a single point has no shock to match.
        switched_off = goal is None and 1 in built.chain.shape
        if not (goal and (goal.tol or goal.distribution_tol)) and not switched_off:
            _review(built, process, spec, is_automatic=chosen is None and span is None)
    if goal and goal.distribution_tol and not is_ignored(MomentWarning):
        warn(own._caveat(), MomentWarning)
    has_own_axes = is_product or (isinstance(spec, OwnAxes) and is_rotatable(own))
    has_own_axes |= process is not own and getattr(spec, "_frame", None) is None
    return published(built.chain, has_own_axes)


def _review(built: Built, process: MarkovProcess, grid: GridSpec, is_automatic: bool) -> None:
    """Give one warning if a concrete chain's rows fall short by an amount that matters, or its grid has no tails."""
    if (status := checked_status(built, process)) is None or is_ignored(MomentWarning):
        return
    short = review.short_rows(built, process, grid) if status == SHORT else None
    narrow = review.narrow_grid(built.chain, process, grid) if is_automatic else None
    outgrown = review.outgrown_grid(built.chain, process, grid) if is_collecting() else None
    warn_of_grid(" ".join(filter(None, (short, narrow, outgrown))) or None, MomentWarning)


@within_memory
@with_usage_advice
def fit_grid(
    process: MarkovProcess,
    n: Any = None,
    *,
    moments: int = 2,
    distribution_tol: float | None = None,
    tol: float | None = None,
    max_states: int | None = None,
    grid: str = "auto",
    fixed: bool = False,
) -> Grid:
    """The grid that `maxent` chooses with these arguments, as a value to pass back as `grid=`.

    Pinning the grid skips the search in later calls, and makes the chain a smooth function of the
    parameters, which is what calibration needs. The grid keeps its shape and its axes, while its nodes follow the
    process. For a likelihood, where the data stay put, pass `fixed=True`.

    Args:
        process: The process to suit.
        n: The number of points per axis: an integer, or one per axis.
        moments: The number of moments that `maxent` will be asked for.
        distribution_tol: In place of `n`, the distribution error to reach. With no size, it is as in `maxent`.
        tol: In place of `n`, the error to reach in two moments.
        max_states: In place of `n`, the most states.
        grid: "auto", "product" for a grid for each variable of a VAR, or "cloud" for a point cloud.
        fixed: Whether the nodes stay where they are, in your units, when the parameters move.

    Example:
        >>> grid = jd.fit_grid(jd.AR1(rho=0.9, sigma=0.1), 9)
        >>> jd.maxent(jd.AR1(rho=0.91, sigma=0.1), 9, grid=grid)
        Chain(maxent, 9 states, float64, 2 moments matched in all rows)
    """
    process, moments = require_process(process), checked_moments(moments)
    structure = process._structure
    if fixed:
        require_fixable(process, grid)
    if one_of("grid", grid, ("auto", "product", "cloud")) == "product":
        process = by_variable(process)
    with waiting("choosing the grid"):
        if grid == "cloud":
            unused = {"n": n, "distribution_tol": distribution_tol, "tol": tol}
            found, reduction = _cloud(process, grid, max_states, moments, unused)
            warn(cloud_shortfall(process, found.shape[0], reduction), MomentWarning)
        elif goal := _checked_goal(process, distribution_tol, tol, max_states, n=n):
            trial = _sized(process, goal, SolverOptions(moments, True))
            found = trial.grid
            if goal.distribution_tol:
                found = found._replace(_reached=max(*trial.distribution, goal.distribution_tol))
        else:
            found = choose(process, _checked_sizes(process, n, moments), moments).grid
    if fixed:
        found = held_still(process, found, moments)
    elif isinstance(process, ByVariable):
        found = found._replace(_given=tuple(axis.given for axis in process.axes))
    if not fixed and grid != "cloud":
        found = anchored(prepared(process), found, moments)
    return to_device(found._replace(_structure=structure))


def _is_cloud(grid: Any) -> bool:
    return isinstance(grid, Cloud) or (isinstance(grid, str) and grid == "cloud")


def _cloud(
    process: MarkovProcess, grid: Any, max_states: Any, moments: int, unused: dict[str, Any], mesh: Any = None
) -> tuple[Any, Any]:
    """A cloud, and the reduction behind it unless it was pinned. `unused` are the arguments that it has no use for."""
    pinned = isinstance(grid, Cloud)
    unused |= {"moments": None if moments == 2 else moments, "max_states": max_states if pinned else None}
    for name, value in unused.items():
        if value is not None:
            size = "is pinned" if pinned else "max_states sets"
            raise ValueError(
                f"{name}={show(value)} has no meaning on a cloud, whose size {size}: leave it out."
            )
    if pinned:
        return grid, None
    if is_traced(process):
        raise TypeError(
            "A cloud's points cannot depend on traced values: call grid = jd.fit_grid(process, grid='cloud') outside "
            "jit, vmap and grad, and jd.maxent(process, grid=grid) inside."
        )
    with jax.core.eval_context():
        return choose_cloud(process, DEFAULT_STATES if max_states is None else max_states, mesh)


def published(chain: Chain, by_variable: bool = False) -> Chain:
    """The chain in JAX's arrays, with any stationary law that a search has found."""
    moved = to_device(chain)
    if by_variable:
        moved = moved._replace(_layout=replace(moved._layout, by_variable=True))
    vars(moved)["_laws"] = vars(chain).get("_laws", {})
    return moved


def checked_status(built: Built, process: MarkovProcess) -> int | None:
    """A chain's status, or `None` if it is traced. A concrete chain that is NaN is an error."""
    if is_traced(built.status, built.chain):
        return None
    # Reading a result whose allocation failed can hang, where waiting for it raises.
    if (status := jax.block_until_ready(built).status.item()) == INVALID:
        process.check()
        raise ValueError(process.explain_nan(built.chain.states, built.chain.moments))
    return status


def _sized(
    process: MarkovProcess, goal: Goal, options: SolverOptions, floor: Any = None, mesh: Any = None
) -> Trial:
    """The chain for a goal. A miss is an error, or a warning if the user stated no goal."""
    best, fewest = None, math.prod(axis_sizes(process, options.moments + 1, 1))
    with jax.core.eval_context():
        # A hopeless size is refused before any algebra is done.
        if fewest > min(goal.max_states or math.inf, 2**31):
            miss: str | None = review.none_found(goal, fewest)
        else:
            if best := fit(search := Search(process, goal, options, floor, mesh)):
                checked_status(best.built, process)
            miss = review.missed_goal(search, best)
        may_switch = goal.lenient and options == (2, True) and floor is None and not process._lag_columns
        may_switch &= not isinstance(process, ByVariable)
        if miss and may_switch and (better := _better_cloud(process, goal, best, mesh)):
            best, miss = better
        elif miss and not (may_switch and best):
            miss += cloud_advice(process)
    if best is None or (miss and not goal.lenient):
        raise ValueError(miss)
    warn(miss, MomentWarning)
    return best


def _better_cloud(
    process: MarkovProcess, goal: Goal, best: Trial | None, mesh: Any
) -> tuple[Trial, str] | None:
    """A cloud with less distribution error than the best tensor grid, and the warning that goes with it."""
    rival = max(best.distribution) if best else math.inf
    if cloud_obstacle(process) or rival <= _CLOUD_FLOOR or (goal.max_states or 0) < FEWEST_STATES:
        return None
    cloud, reduction = choose_cloud(process, goal.max_states, mesh)
    if best and reduction.room < _LEAST_ROOM:
        return None
    chain, miss = cloud_chain(process, cloud, mesh)
    errors = distribution_errors(chain, chain._stationary().law, process).tolist()
    if not max(errors) < rival:
        return None
    more = "To see whether it matters, use jd.refine."
    message = (
        f"No tensor grid within {goal.max_states:,} states is as good as a point cloud, so the chain is one. Its "
        f"distribution error is {max(errors):.2g}, and not {goal.distribution_tol:g}. "
        f"Its covariance is exact. {cloud_shortfall(process, chain.n_states, reduction, miss or 0) or more}"
    )
    return Trial(cloud, Built(chain, MATCHED), distribution=tuple(errors)), message  # type: ignore[arg-type]


def _checked_goal(
    process: MarkovProcess, distribution_tol: Any, tol: Any, max_states: Any, **others: Any
) -> Goal | None:
    """The goal, unless the user gave the size. `others` are the arguments that a goal replaces."""
    limits = {"distribution_tol": distribution_tol, "tol": tol, "max_states": max_states}
    name = next((key for key, value in limits.items() if value is not None), None)
    given = [key for key, value in others.items() if value is not None]
    if name is None and given == ["span"]:
        raise TypeError("n=None: with span, pass the points per axis as n.")
    if name is None and isinstance(others.get("grid"), str) and "n" not in given:
        one_of("grid", others["grid"], _NAMES)
        raise TypeError(
            f"grid={others['grid']!r} needs n, the points per axis: pass it, as in jd.maxent(process, 9, "
            f"grid={others['grid']!r}), or leave grid out to have both chosen."
        )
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
        dense |= isinstance(process, ByVariable) and any(axis.given for axis in process.axes)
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


def _ready(process: MarkovProcess, n: Any, mesh: Any) -> MarkovProcess:
    """The process, prepared. A VAR whose states alone pass the limit on memory is refused before that work."""
    if is_rotatable(process) and n is not None:
        layout = Layout.of(axis_sizes(process, n, 1), checked_mesh(mesh))
        try:
            require_frame_room(layout, [()] * len(layout.shape), process)
        except ValueError as error:
            raise ValueError(f"{error}{cloud_advice(process)}") from None
    return prepared(process)


def _resolve(process: MarkovProcess, n: Any, grid: Any, span: Any, options: SolverOptions) -> Chosen:
    """The grid that these arguments of `maxent` stand for."""
    if not isinstance(grid, str):
        return Chosen(_given(process, n, grid, span, options.moments))
    name, fewest = one_of("grid", grid, _NAMES), options.moments + 1
    switched_off = is_sequence(n) and not is_traced(n) and any(x == 1 for x in n)
    # One point switches a shock off. Every other axis must have room for the moments.
    others = [fewest if x == 1 else x for x in n] if switched_off else n
    shape = _checked_sizes(process, others, options.moments)
    if name != "auto":
        _require_suitable(process, name, span)
    spec = Named(axis_sizes(process, n, 1) if switched_off else shape, axis_spans(process, span), name)
    needs_search = isinstance(process, ByVariable) or is_rotatable(process)
    needs_search |= bool(process.volatile_axes) and span is None
    if name != "auto" or switched_off or not needs_search:
        return Chosen(spec)
    chosen = choose(process, shape, options.moments)
    return chosen if span is None else Chosen(with_spans(chosen.grid, spec.spans))


def _refuse_span(span: Any) -> None:
    if span is not None:
        raise ValueError(f"span={show(span)} has no meaning on this grid: leave it out, or use grid='even'.")


def _require_suitable(process: MarkovProcess, name: str, span: Any) -> None:
    if name not in process.grids:
        raise ValueError(
            f"grid={name!r} could leave the support of {type(process).__name__}: use 'auto' or one of "
            f"{', '.join(map(repr, process.grids))}."
        )
    if name not in ON_INTERVAL and not any(axis.always_even for axis in process.axes):
        _refuse_span(span)


def _given(process: MarkovProcess, n: Any, grid: Any, span: Any, moments: int) -> GridSpec:
    """A result of `fit_grid` or the user's own points, which `n` must agree with."""
    spec = _pinned(process, grid, moments) if isinstance(grid, Grid) else _own(process, grid, moments)
    _refuse_span(span)
    if n is not None and isinstance(spec, OwnStates):
        if whole("n", n, 2) != (count := spec.shape[0]):
            raise ValueError(f"n={n!r}, but grid has {count} points: pass n={count}, or leave n out.")
    elif n is not None and axis_sizes(process, n, 1) != spec.shape:
        raise ValueError(f"n={show(n)}, but grid has {spec.shape} points: pass that n, or leave n out.")
    return spec


def _pinned(process: MarkovProcess, grid: Grid, moments: int) -> Grid:
    is_rotated = grid.rotation is not None and not grid._given
    kind = (is_rotated, bool(grid._given)) == (is_rotatable(process), isinstance(process, ByVariable))
    if len(grid.shape) != len(process.axes) or not kind:
        raise ValueError(
            f"grid={grid!r} was fitted to another kind of process: call jd.fit_grid on this one."
        )
    # An axis that never moves has one point.
    sizes = [grid.shape[k] for k in free_axes(process)]
    _checked_sizes(process, [moments + 1 if n == 1 else n for n in sizes], moments)
    return grid


def _own(process: MarkovProcess, grid: Any, moments: int) -> GridSpec:
    points = own_points(process, grid)
    spec: GridSpec
    if isinstance(points, tuple):
        spec = OwnAxes(_checked_sizes(process, tuple(map(len, points)), moments), points)
    else:
        spec = OwnStates(points)
    enforce(spec.rules())
    if spec.is_joint(process) and not isinstance(process, JointProcess):
        raise ValueError(
            f"{type(process).__name__} cannot be discretized on an arbitrary set of points: "
            "pass one array of points per axis, or a named grid."
        )
    return spec


def _checked_sizes(process: MarkovProcess, n: Any, moments: int) -> tuple[int, ...]:
    """The points per axis, which must leave room for the moments."""
    return axis_sizes(process, n, moments + 1, f" to match moments={moments}")
