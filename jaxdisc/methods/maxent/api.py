"""`maxent` and `fit_grid`: the arguments, warnings and errors of the method of Farmer and Toda (2017).

`maxent` checks its arguments, and then takes one of three ways to a chain:

1. The user gave `n` or a grid. `_chain_of_given_size` turns that into a `GridSpec` (`grid.py`), with a search if the
   grid is automatic and has no closed form (`choose.py`). `build` then solves the rows on it (`build.py`).
2. The user gave a tolerance, a budget of states, or no size at all, each of which is a `Goal`. `_chain_for_goal` has
   `sized` build and measure chains until one meets it (`budget.py`, `size.py`).
3. The user asked for a cloud or a fitted chain. Each is a `ScatteredGrid`, which chooses its points and builds its
   own chain.

The code that chooses and builds a tensor grid's chain may be traced, so it returns a status when rows fall short.
`review.py` puts that into words, and only here is it raised or given as a warning. `fit_grid` takes the same three
ways, but returns the grid. The two public functions come first, and their steps follow.
"""

import math
from dataclasses import replace
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import to_device
from jaxdisc.base.checks import (
    as_scalar,
    enforce,
    is_sequence,
    is_traced,
    one_of,
    positive,
    show,
    stays_on_device,
    whole,
)
from jaxdisc.base.errors import (
    MomentWarning,
    is_collecting,
    is_ignored,
    warn,
    warn_of_grid,
    with_usage_advice,
)
from jaxdisc.base.limits import checked_moments, limits
from jaxdisc.base.progress import waiting
from jaxdisc.base.types import Numbers, Sizes
from jaxdisc.base.unstable import eval_context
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
from jaxdisc.methods.cloud.grid import Cloud, choose_cloud, cloud_chain
from jaxdisc.methods.cloud.review import (
    FEWEST_STATES,
    cloud_advice,
    cloud_bytes,
    cloud_obstacle,
    cloud_shortfall,
)
from jaxdisc.methods.fitted.grid import Fitted
from jaxdisc.methods.maxent import review
from jaxdisc.methods.maxent.budget import sized
from jaxdisc.methods.maxent.build import (
    INVALID,
    MATCHED,
    SHORT,
    Built,
    Request,
    SolverOptions,
    build,
    floor_rules,
)
from jaxdisc.methods.maxent.choose import Chosen, choose
from jaxdisc.methods.maxent.grid import (
    Grid,
    GridSpec,
    Named,
    OwnAxes,
    OwnStates,
    TensorGrid,
    anchored,
    free_axes,
    held_still,
    own_points,
    require_fixable,
    with_spans,
)
from jaxdisc.methods.maxent.scattered import ScatteredGrid
from jaxdisc.methods.maxent.size import DEFAULT_STATES, DEFAULT_TOL, Goal, Search, Trial
from jaxdisc.methods.maxent.truth import distribution_errors
from jaxdisc.processes.by_variable import ByVariable, by_variable, in_turn
from jaxdisc.processes.forecasts import truth_for
from jaxdisc.processes.linear import is_rotatable, prepared
from jaxdisc.processes.markov import JointProcess, MarkovProcess, require_process
from jaxdisc.processes.nodes import NAMES, ON_INTERVAL
from jaxdisc.processes.simulated import SimulatedProcess

SCATTERED: dict[str, type[ScatteredGrid]] = {kind.name: kind for kind in (Cloud, Fitted)}
_GRID_NAMES = ("auto", *NAMES, "product", *SCATTERED)
# Two moments, and the nearest value for one that cannot be matched. Trial chains and clouds have no other options.
_DEFAULT_OPTIONS = SolverOptions(moments=2, nearest=True)
# A cloud's rows are samples, which leaves it a distribution error of more than this.
_CLOUD_FLOOR = 0.04
# A cloud whose reduction has less `room` than this is no rival to a tensor grid.
_LEAST_ROOM = 0.1


@within_memory
@with_usage_advice
def maxent(
    process: MarkovProcess,
    n: Sizes | None = None,
    *,
    distribution_tol: float | None = None,
    tol: float | None = None,
    max_states: int | None = None,
    grid: object = "auto",
    moments: int = 2,
    span: Numbers | None = None,
    fallback: str = "nearest",
    prior_floor: float = 0.0,
    mesh: jax.sharding.Mesh | None = None,
) -> Chain:
    """Discretize a process so that its conditional moments are exact.

    Each row `p` is the distribution on the grid that is closest, in Kullback-Leibler divergence, to the true
    conditional density `q`, among those with the true conditional moments (Farmer and Toda, 2017):

        minimize sum_j p_j log(p_j / q_j)   subject to   sum_j p_j = 1,   sum_j p_j T(x_j) = E[T(x') | x]

    Here `x_j` are the nodes, and `T` lists the first `moments` powers of the shock.

    With no size, the chain has a distribution error of at most 1e-3, or else is the best within 20,000 states and comes
    with a warning. For a large VAR with one lag, that may be a cloud.

    Outside tracing, an error that matters gives one `jd.MomentWarning`.

    Args:
        process: Any process.
        n: The number of points per axis: an integer, or one per axis. One point switches a shock off. It can
            be left out when `grid` is your own points or a result of `fit_grid`.
        distribution_tol: In place of `n`, an error in the whole distribution, as in `Accuracy.distribution_error`.
        tol: In place of `n`, an error in two moments alone, as in `Accuracy.error`. The chain is the smallest found
            that reaches it, which for an AR(1) has three states.
        max_states: In place of `n`, a number of states. The tensor grid within it is the best found in the distribution
            and two moments together. A distribution error above 0.1 gives a warning. With a tolerance, it is a limit.
        grid: "auto", "even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis", "product", "cloud",
            "fitted", a result of `fit_grid`, or your own points in your units: an array, a list with an array per axis,
            or a `(J, K)` array with one state per row. "product" gives a VAR a grid for each variable, with or without
            `n`. A "cloud" is for a large Gaussian VAR, and has `max_states` points, 20,000 by default. A "fitted" chain
            is the best on few states, 200 by default, and the only kind that a `SimulatedProcess` has. Those two match
            the conditional moments closely but not exactly. With lags, their columns are those of `VAR.forecast_state`.
        moments: How many leading conditional moments to match.
        span: The half-width in unconditional standard deviations, or one per axis.
        fallback: What a row does with the first moment that it cannot match: "nearest" gives it the
            closest attainable value, and "drop" leaves it free.
        prior_floor: The least prior weight of a node. The authors use 1e-8, with `fallback="drop"`.
        mesh: Devices to spread the states over.

    Examples:
        >>> chain = jd.maxent(jd.AR1(rho=0.99, sigma=0.1))
        >>> print(chain.n_states, f"{chain.autocov(1) / chain.cov():.10f}")
        33 0.9900000000
    """
    process = require_process(process)
    moments = checked_moments(moments)
    if isinstance(grid, Grid) and grid._structure:
        process = process._structured_as(grid._structure)
    nearest = one_of("fallback", fallback, ("nearest", "drop")) == "nearest"
    options = SolverOptions(moments, nearest)
    floor = _checked_floor(prior_floor, process)
    enforce(process.moment_rules(moments))

    if kind := _scattered_kind(process, grid):
        unused = {
            "n": n,
            "distribution_tol": distribution_tol,
            "tol": tol,
            "span": span,
            "prior_floor": floor,
            "fallback": None if nearest else fallback,
        }
        _refuse_unused(kind, grid, max_states, moments, unused)
        with waiting("discretizing"):
            return _scattered_chain(kind, process, grid, max_states, mesh)

    # A product grid is the automatic grid of the same VAR, restated so that its variables are drawn in turn.
    original = process
    is_product = _is_named(grid, "product")
    if is_product:
        process = by_variable(process)
        grid = "auto"
    elif isinstance(grid, TensorGrid) and grid._given and len(grid.shape) == len(process.axes):
        # A traced covariance may not stay diagonal, and a small chain can afford to allow for that.
        may_correlate = is_traced(getattr(process, "cov", None)) and math.prod(grid.shape) <= thresholds.DENSE
        given = in_turn(process) if may_correlate and is_rotatable(process) else grid._given
        process = by_variable(process, given, getattr(grid, "_frame", None))

    users_grid = None if _is_named(grid, "auto") else grid
    goal = _checked_goal(process, distribution_tol, tol, max_states, n=n, span=span, grid=users_grid)
    if is_single(n) and isinstance(grid, str):
        return single_point(process, "maxent")

    with waiting("discretizing"):
        if goal is None:
            spec, built = _chain_of_given_size(process, n, grid, span, options, floor, mesh)
            # An axis with a single point has no shock to match.
            needs_review = 1 not in built.chain.shape
        else:
            trial = _chain_for_goal(process, goal, options, floor, mesh)
            spec, built, process = trial.grid, trial.built, trial.process or process
            # A chain that was chosen for a goal has been measured already.
            needs_review = False
        if needs_review:
            _review(built, process, spec, is_automatic=users_grid is None and span is None)
    if goal and goal.distribution_tol and not is_ignored(MomentWarning):
        warn(original._caveat(), MomentWarning)

    # The chain's axes are a VAR's own variables on these grids too. A fixed grid with a frame has rotated axes.
    is_users_product = isinstance(spec, OwnAxes) and is_rotatable(original)
    is_pinned_product = process is not original and getattr(spec, "_frame", None) is None
    return published(built.chain, by_variable=is_product or is_users_product or is_pinned_product)


@within_memory
@stays_on_device
@with_usage_advice
def fit_grid(
    process: MarkovProcess,
    n: Sizes | None = None,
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
        grid: "auto", "product" for a grid for each variable of a VAR, "cloud" for a point cloud, or "fitted".
        fixed: Whether the nodes stay where they are, in your units, when the parameters move.

    Examples:
        >>> grid = jd.fit_grid(jd.AR1(rho=0.9, sigma=0.1), 9)
        >>> jd.maxent(jd.AR1(rho=0.91, sigma=0.1), 9, grid=grid)
        Chain(maxent, 9 states, float64, 2 moments matched in all rows)
    """
    process = require_process(process)
    moments = checked_moments(moments)
    structure = process._structure
    one_of("grid", grid, ("auto", "product", *SCATTERED))
    if kind := _scattered_kind(process, grid):
        unused = {"n": n, "distribution_tol": distribution_tol, "tol": tol}
        _refuse_unused(kind, grid, max_states, moments, unused)
        if fixed:
            raise ValueError(
                f"fixed=True cannot hold {kind.noun}'s points still: leave it out, or use a tensor grid."
            )
        with waiting("choosing the grid"), eval_context():
            pin, shortfall = kind.pinned(process, _budget(kind, process, max_states))
        warn(shortfall, MomentWarning)
        return to_device(pin._replace(_structure=structure))
    if fixed:
        require_fixable(process)
    if grid == "product":
        process = by_variable(process)

    with waiting("choosing the grid"):
        if goal := _checked_goal(process, distribution_tol, tol, max_states, n=n):
            trial = _chain_for_goal(process, goal, SolverOptions(moments, nearest=True))
            found, process = trial.grid, trial.process or process
            if goal.distribution_tol:
                found = found._replace(_reached=max(*trial.distribution, goal.distribution_tol))
        else:
            shape = _checked_sizes(process, n, moments)
            found = choose(process, shape, moments).grid

    # The grid keeps what `maxent` will need to place its nodes for other parameters, which may be traced.
    if fixed:
        found = held_still(process, found, moments)
    else:
        if isinstance(process, ByVariable):
            found = found._replace(_given=tuple(axis.given for axis in process.axes))
        found = anchored(prepared(process), found, moments)
    return to_device(found._replace(_structure=structure))


# --- The arguments ---


def _is_named(grid: object, name: str) -> bool:
    """Whether `grid` is this name. It may be an array, which `==` alone would compare entry by entry."""
    return isinstance(grid, str) and grid == name


def _checked_goal(
    process: MarkovProcess,
    distribution_tol: float | None,
    tol: float | None,
    max_states: int | None,
    **others: object,
) -> Goal | None:
    """The goal, or `None` if the user gave the size. `others` are the arguments that a goal replaces."""
    limits = {"distribution_tol": distribution_tol, "tol": tol, "max_states": max_states}
    limit_name = next((key for key, value in limits.items() if value is not None), None)
    given = [key for key, value in others.items() if value is not None]

    if given and limit_name:
        raise ValueError(
            f"{limit_name} chooses the grid and its points, but {given[0]}={show(others[given[0]])} was given too: "
            "pass one."
        )
    if given == ["span"]:
        raise TypeError("n=None: with span, pass the points per axis as n.")
    if isinstance(others.get("grid"), str) and "n" not in given:
        one_of("grid", others["grid"], _GRID_NAMES)
        raise TypeError(
            f"grid={others['grid']!r} needs n, the points per axis: pass it, as in jd.maxent(process, 9, "
            f"grid={others['grid']!r}), or leave grid out to have both chosen."
        )
    if given:
        return None

    if is_traced(process, distribution_tol, tol):
        chooser = limit_name or "With no n, maxent"
        argument = f", {limit_name}=..." if limit_name else ""
        raise TypeError(
            f"{chooser} chooses the chain's shape, which cannot depend on traced values: call "
            f"grid = jd.fit_grid(process{argument}) outside jit, vmap and grad, and "
            "jd.maxent(process, grid=grid) inside."
        )
    if limit_name is None:
        return _default_goal(process)
    for key in ("distribution_tol", "tol"):
        if limits[key] is not None:
            limits[key] = float(as_scalar(key, limits[key]))
            enforce([positive(key, limits[key])])
    most_states = None if max_states is None else whole("max_states", max_states, 1)
    return Goal(limits["tol"], limits["distribution_tol"], most_states)


def _default_goal(process: MarkovProcess) -> Goal:
    """The goal of a call with no size. A chain that is a dense matrix gets fewer states, as it is slow to solve."""
    has_joint_rows = not getattr(process, "separable", True)
    is_drawn_in_turn = isinstance(process, ByVariable) and any(axis.given for axis in process.axes)
    is_dense = len(process.axes) == 1 or has_joint_rows or is_drawn_in_turn
    max_states = thresholds.DENSE if is_dense else DEFAULT_STATES
    return Goal(distribution_tol=DEFAULT_TOL, max_states=max_states, lenient=True)


def _checked_floor(value: object, process: MarkovProcess) -> Any:
    """The floor, or `None` for zero."""
    if type(value) is float and value == 0:
        return None
    floor = as_scalar("prior_floor", value, process.dtype)
    enforce(floor_rules(floor))
    return floor if is_traced(floor) or float(floor) else None


def _checked_sizes(process: MarkovProcess, n: Sizes | None, moments: int) -> tuple[int, ...]:
    """The points per axis, which must leave room for the moments."""
    return axis_sizes(process, n, moments + 1, f" to match moments={moments}")


# --- A chain whose size the user gave ---


def _chain_of_given_size(
    process: MarkovProcess,
    n: Sizes | None,
    grid: object,
    span: Any,
    options: SolverOptions,
    floor: Array | None,
    mesh: Mesh | None,
) -> tuple[GridSpec, Built]:
    """The grid that these arguments of `maxent` stand for, and the chain on it."""
    if isinstance(grid, str):
        # Choosing and building share the algebra of a VAR, which a trace would otherwise hold twice.
        process = _prepared_if_it_fits(process, n, mesh)
        spec, tried = _named_grid(process, n, grid, span, options.moments)
        # The search may have built this very chain as a trial.
        has_defaults = options == _DEFAULT_OPTIONS and floor is None and mesh is None
        if tried and has_defaults and tried.chain.n_states <= thresholds.DENSE:
            return spec, tried
    else:
        spec = _supplied_grid(process, n, grid, span, options.moments)
    return spec, build(options, Request(process, spec, floor), mesh)


def _prepared_if_it_fits(process: MarkovProcess, n: Sizes | None, mesh: Mesh | None) -> MarkovProcess:
    """The process, prepared. A VAR whose states alone pass the limit on memory is refused before that work."""
    if is_rotatable(process) and n is not None:
        layout = Layout.of(axis_sizes(process, n, 1), checked_mesh(mesh))
        try:
            require_frame_room(layout, [()] * len(layout.shape), process)
        except ValueError as error:
            raise ValueError(f"{error}{cloud_advice(process)}") from None
    return prepared(process)


def _named_grid(process: MarkovProcess, n: Any, grid: str, span: Any, moments: int) -> Chosen:
    """The grid with this name. Only an automatic one may need a search."""
    name = one_of("grid", grid, _GRID_NAMES)
    switched_off = is_sequence(n) and not is_traced(n) and any(size == 1 for size in n)
    # One point switches a shock off. Every other axis must have room for the moments.
    sizes_to_check = [moments + 1 if size == 1 else size for size in n] if switched_off else n
    shape = _checked_sizes(process, sizes_to_check, moments)
    if name != "auto":
        _require_suitable(process, name, span)
    if switched_off:
        shape = axis_sizes(process, n, 1)
    spec = Named(shape, axis_spans(process, span), name)

    is_var = isinstance(process, ByVariable) or is_rotatable(process)
    needs_search = is_var or (bool(process.volatile_axes) and span is None)
    if name != "auto" or switched_off or not needs_search:
        return Chosen(spec)
    chosen = choose(process, shape, moments)
    return chosen if span is None else Chosen(with_spans(chosen.grid, spec.spans))


def _require_suitable(process: MarkovProcess, name: str, span: object) -> None:
    """Refuse a named grid that could leave the process's support, or a span that the grid cannot use."""
    if name not in process.grids:
        raise ValueError(
            f"grid={name!r} could leave the support of {type(process).__name__}: use 'auto' or one of "
            f"{', '.join(map(repr, process.grids))}."
        )
    if name not in ON_INTERVAL and not any(axis.always_even for axis in process.axes):
        _refuse_span(span)


def _refuse_span(span: Any) -> None:
    if span is not None:
        raise ValueError(f"span={show(span)} has no meaning on this grid: leave it out, or use grid='even'.")


def _supplied_grid(
    process: MarkovProcess, n: Sizes | None, grid: object, span: Any, moments: int
) -> GridSpec:
    """A result of `fit_grid` or the user's own points, which `n` must agree with."""
    spec = (
        _pinned_grid(process, grid, moments)
        if isinstance(grid, TensorGrid)
        else _own_grid(process, grid, moments)
    )
    _refuse_span(span)
    if n is None:
        return spec
    if isinstance(spec, OwnStates):
        count = spec.shape[0]
        if whole("n", n, 2) != count:
            raise ValueError(f"n={n!r}, but grid has {count} points: pass n={count}, or leave n out.")
    elif axis_sizes(process, n, 1) != spec.shape:
        raise ValueError(f"n={show(n)}, but grid has {spec.shape} points: pass that n, or leave n out.")
    return spec


def _pinned_grid(process: MarkovProcess, grid: TensorGrid, moments: int) -> TensorGrid:
    """A result of `fit_grid`, which must suit this kind of process and have room for the moments."""
    is_product = bool(grid._given)
    is_rotated = grid.rotation is not None and not is_product
    is_same_kind = is_rotated == is_rotatable(process) and is_product == isinstance(process, ByVariable)
    if len(grid.shape) != len(process.axes) or not is_same_kind:
        raise ValueError(
            f"grid={grid!r} was fitted to another kind of process: call jd.fit_grid on this one."
        )
    # An axis that never moves has one point.
    sizes = [grid.shape[k] for k in free_axes(process)]
    _checked_sizes(process, [moments + 1 if n == 1 else n for n in sizes], moments)
    return grid


def _own_grid(process: MarkovProcess, grid: object, moments: int) -> GridSpec:
    """The grid of the user's own points, which are either those of each axis or whole states."""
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


# --- A chain for a tolerance or a budget ---


def _chain_for_goal(
    process: MarkovProcess,
    goal: Goal,
    options: SolverOptions,
    floor: Array | None = None,
    mesh: Mesh | None = None,
) -> Trial:
    """The chain for a goal. A miss is an error, or a warning if the user stated no goal."""
    best = None
    fewest_states = math.prod(axis_sizes(process, options.moments + 1, 1))
    # The process is concrete, so its chains are too, even if the caller is inside a trace.
    with eval_context():
        # A hopeless size is refused before any algebra is done.
        if fewest_states > min(goal.max_states or math.inf, 2**31):
            miss: str | None = review.none_found(goal, fewest_states)
        else:
            search = Search(process, goal, options, floor, mesh)
            best = sized(search)
            if best:
                checked_status(best.built, process)
            miss = review.missed_goal(search, best)

        if miss:
            # A call with all the defaults may get a cloud in place of a tensor grid. Others are only told of clouds.
            has_defaults = goal.lenient and options == _DEFAULT_OPTIONS and floor is None
            may_switch = has_defaults and not process._lag_columns and not isinstance(process, ByVariable)
            better = _better_cloud(process, goal, best, mesh) if may_switch else None
            if better:
                best, miss = better
            elif not (may_switch and best):
                miss += cloud_advice(process)

    if best is None or (miss and not goal.lenient):
        raise ValueError(miss)
    if not (goal.tol or goal.distribution_tol):
        miss = review.poor_budget(best, process, goal, _better_call(process, best, goal, options))
    warn(miss, MomentWarning)
    return best


# --- Clouds and fitted chains ---


def _scattered_kind(process: MarkovProcess, grid: object) -> type[ScatteredGrid] | None:
    """The kind of scattered grid that the call asks for, or `None` for a tensor grid."""
    if isinstance(grid, ScatteredGrid):
        return type(grid)
    if isinstance(grid, str) and grid in SCATTERED:
        return SCATTERED[grid]
    if not isinstance(process, SimulatedProcess):
        return None
    if not _is_named(grid, "auto"):
        raise ValueError(
            f"grid={show(grid)} needs a density, which a SimulatedProcess has not: leave grid out."
        )
    return Fitted


def _refuse_unused(
    kind: type[ScatteredGrid], grid: object, max_states: int | None, moments: int, unused: dict[str, Any]
) -> None:
    """Refuse the arguments that only a tensor grid has a use for."""
    is_pinned = isinstance(grid, ScatteredGrid)
    unused = unused | {
        "moments": None if moments == 2 else moments,
        "max_states": max_states if is_pinned else None,
    }
    for name, value in unused.items():
        if value is not None:
            size = "is pinned" if is_pinned else "max_states sets"
            raise ValueError(
                f"{name}={show(value)} has no meaning on {kind.noun}, whose size {size}: leave it out."
            )


def _budget(kind: type[ScatteredGrid], process: MarkovProcess, max_states: int | None) -> Any:
    """The number of states of a grid that is about to be chosen, for which the process must be concrete."""
    if is_traced(process):
        raise TypeError(
            f"{kind.noun.capitalize()}'s points cannot depend on traced values: call grid = jd.fit_grid(process, "
            f"grid={kind.name!r}) outside jit, vmap and grad, and jd.maxent(process, grid=grid) inside."
        )
    return kind.default_states if max_states is None else max_states


def _scattered_chain(
    kind: type[ScatteredGrid], process: MarkovProcess, grid: object, max_states: int | None, mesh: Mesh | None
) -> Chain:
    """The chain on a pin or on a grid that is chosen now, with a warning if it falls short."""
    if isinstance(grid, ScatteredGrid):
        chain, doubt = grid.chain(process, mesh)
        warn_of_grid(doubt or review.rounded_states(chain), MomentWarning)
        return chain
    # The process is concrete, so its chain is too, even if the caller is inside a trace.
    with eval_context():
        chain, shortfall = kind.fresh_chain(process, _budget(kind, process, max_states), mesh)
        if not is_ignored(MomentWarning):
            warn(
                shortfall or review.rounded_states(chain) or _poor_shape(kind, chain, process), MomentWarning
            )
    return chain


def _poor_shape(kind: type[ScatteredGrid], chain: Chain, process: MarkovProcess) -> str | None:
    """The warning for a cloud or a fitted chain whose distribution error is large."""
    errors = distribution_errors(chain, chain._stationary().law, truth_for(chain, process))
    may_fit = kind is not Fitted and Fitted.takes(process, chain.n_states)
    return review.poor_shape(max(errors.tolist()), chain.n_states, "fitted" if may_fit else None)


def _better_call(process: MarkovProcess, best: Trial, goal: Goal, options: SolverOptions) -> str | None:
    """The kind of grid that does better than a poor tensor grid in as many states, if there is one."""
    # The other kinds lose by strongly correlated shocks as a rotated grid does, and match no more than two moments.
    if best.process or options.moments > 2:
        return None
    states = goal.max_states or 0
    if Fitted.takes(process, states):
        return "fitted"
    return "cloud" if states >= FEWEST_STATES and not cloud_obstacle(process) else None


def _better_cloud(process: Any, goal: Any, best: Trial | None, mesh: Mesh | None) -> tuple[Trial, str] | None:
    """A cloud with less distribution error than the best tensor grid, and the warning that goes with it."""
    tensor_error = max(best.distribution) if best else math.inf
    if cloud_obstacle(process) or tensor_error <= _CLOUD_FLOOR or (goal.max_states or 0) < FEWEST_STATES:
        return None
    # Independent variables keep their own axes, which programs read. And a tensor grid in hand is better than an error.
    if best and (
        process._independent_parts() or cloud_bytes(process, goal.max_states, mesh) > limits.chain_bytes
    ):
        return None
    cloud, reduction = choose_cloud(process, goal.max_states, mesh)
    if best and reduction.room < _LEAST_ROOM:
        return None
    chain, misses = cloud_chain(process, cloud, mesh)
    errors = distribution_errors(chain, chain._stationary().law, process).tolist()
    if not max(errors) < tensor_error:
        return None
    shortfall = cloud_shortfall(process, chain.n_states, reduction, misses)
    advice = shortfall or "To see whether it matters, use jd.refine."
    message = (
        f"No tensor grid within {goal.max_states:,} states is as good as a point cloud, so the chain is one. Its "
        f"distribution error is {max(errors):.2g}, and not {goal.distribution_tol:g}. "
        f"Its covariance is exact. {advice}"
    )
    return Trial(cloud, Built(chain, MATCHED), distribution=tuple(errors)), message  # type: ignore[arg-type]


# --- Handing the chain to the user ---


def _review(built: Built, process: MarkovProcess, grid: GridSpec, is_automatic: bool) -> None:
    """Give one warning if a concrete chain's rows fall short by an amount that matters, or its grid has no tails."""
    status = checked_status(built, process)
    if status is None or is_ignored(MomentWarning):
        return
    short = review.short_rows(built, process, grid) if status == SHORT else None
    narrow = review.narrow_grid(built.chain, process, grid) if is_automatic else None
    outgrown = review.outgrown_grid(built.chain, process, grid) if is_collecting() else None
    doubts = [doubt for doubt in (short, narrow, outgrown) if doubt]
    if doubts:
        warn_of_grid(" ".join(doubts), MomentWarning)


def checked_status(built: Built, process: MarkovProcess) -> int | None:
    """A chain's status, or `None` if it is traced. A concrete chain that is NaN is an error."""
    if is_traced(built.status, built.chain):
        return None
    # Reading a result whose allocation failed can hang, where waiting for it raises.
    status = jax.block_until_ready(built).status.item()
    if status == INVALID:
        process.check()
        raise ValueError(process.explain_nan(built.chain.states, built.chain.moments))
    return status


def published(chain: Chain, by_variable: bool = False) -> Chain:
    """The chain in JAX's arrays, with any stationary law that a search has found.

    `by_variable` marks a chain whose axes are the user's variables, so that it has a grid for each.
    """
    moved = to_device(chain)
    if by_variable:
        moved = moved._replace(_layout=replace(moved._layout, by_variable=True))
    moved._laws.update(chain._laws)
    return moved
