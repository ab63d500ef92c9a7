"""From a process and a grid to a chain: pose the dual problem of each row, solve them all, and assemble the factors.

Where the axes move separately there is one dual for each distinct (axis, state) pair, and otherwise one for each state.
A small chain with concrete input is posed and assembled on the host, and only its duals are sent to the device. Any
other is built by one program, from the same functions.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import PartitionSpec, auto_axes

from jaxdisc.base.arrays import to_device, xp
from jaxdisc.base.checks import Rule, all_hold
from jaxdisc.base.linalg import epsilon
from jaxdisc.base.programs import explicit_axes, program
from jaxdisc.base.quadrature import Nodes
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, Rows, along_rows, over_states, tabulate, unravel
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import (
    Frame,
    all_points,
    assemble,
    axis_sizes,
    dense_chain,
    dense_frame,
    drops_only_rounding,
    each_row,
    fill,
    frame_for,
)
from jaxdisc.methods.maxent.grid import GridSpec, Named, OwnAxes, free_axes
from jaxdisc.processes.linear import LinearProcess, is_gaussian, is_rotatable, prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess, Population
from jaxdisc.processes.shocks import Shock
from jaxdisc.solver import batch
from jaxdisc.solver.match import Problem, Row, count_matched, match_features

# ---
# From a process and a grid to a chain: pose the dual problem of each row, solve them all, and assemble the factors.


# Every row matches all its moments, some row does not, or the chain is NaN.
MATCHED, SHORT, INVALID = range(3)
# The most rows that a compiled build solves in one batch, and the most nodes in each.
_MOST_ROWS, _MOST_NODES = 2048, 128
# Axes with the same nodes share a table and a loop while they hold this many probabilities. Splitting copies them.
_MOST_SHARED = 2**24


class SolverOptions(NamedTuple):
    """The static options of the solver."""

    moments: int
    nearest: bool


class Request(NamedTuple):
    """What may be traced in a call: the process, its grid, and the least prior weight of a node, if there is one."""

    process: Any
    grid: GridSpec
    floor: Array | None = None

    def valid(self, moments: int) -> Array:
        """Whether every rule holds."""
        return all_hold([*floor_rules(self.floor), *self.grid.rules()]) & _is_sound(moments, self.process)


@program(static=1, host=lambda _, process: process._in_numpy)
def _is_sound(moments: int, process: MarkovProcess) -> Array:
    return all_hold(process.moment_rules(moments)) & process.valid()


def floor_rules(floor: Array | None) -> list[Rule]:
    """The condition on `prior_floor`."""
    remedy = "must be at least 0 and below 1: the authors use 1e-8"
    return [] if floor is None else [Rule((floor >= 0) & (floor < 1), "prior_floor", floor, remedy)]


class Built(NamedTuple):
    """A chain with its status.

    Attributes:
        misses: For each free axis of a chain that is too large for the host, the absolute errors of its rows' moments.
    """

    chain: Chain
    status: Array
    misses: list[list[Array]] | None = None


def _status(chain: Chain, values: Sequence[Array]) -> Array:
    """The status of a chain, given arrays that hold NaN if it does."""
    is_short = chain._matched.min() < chain.moments
    return xp.where(xp.isnan(sum(x.sum() for x in values)), INVALID, xp.where(is_short, SHORT, MATCHED))


# Posing a row. On the host, the law's mean is a column with an entry for each row.


def _floored(log_prior: Array, floor: Array | None) -> Array:
    if floor is None:
        return log_prior
    log_floor = xp.log(xp.stop_gradient(xp.asarray(floor, log_prior.dtype)))
    return xp.where(log_prior < log_floor, log_floor, log_prior)


def _log_prior(law: Conditional, nodes: Nodes, z: Array) -> Array:
    """The log density at each node, or else the log mass of its cell."""
    if nodes.edges is None or not law.shock.has_tails:
        return law.shock.log_density(z) + nodes.log_weights
    edges = (nodes.edges - law.mean) / law.std
    masses = law.shock.cell_masses(edges)
    # Where a cell's probability underflows, it is close to the density over the distance at its near edge.
    lower, upper = xp.concatenate([edges[..., :1], edges], -1), xp.concatenate([edges, edges[..., -1:]], -1)
    near = xp.where(z > 0, lower, upper)
    far = law.shock.log_density(near) - xp.log1p(near**2) / 2
    seen = masses > float(xp.finfo(z.dtype).tiny) ** 0.45
    return xp.where(seen, xp.log(xp.where(seen, masses, 1)), far)


def _geometric_share(law: Conditional, points: Array, size: Array) -> Array:
    """The variance of the geometric law from the nearer end that has the row's mean, over the true one, up to one.

    With the mean `d` from that end and nodes `h` apart, that variance is `d (d + h)`. A row can have more only by a
    log-convex tilt, which puts mass on the far end of the grid and ruins any price that is exponential in the state.
    """
    first, second, before, last = (xp.take(points, k, mode="clip") for k in (0, 1, size - 2, size - 1))
    below, above = law.mean - first, last - law.mean
    distance, spacing = xp.minimum(below, above), xp.where(below < above, second - first, last - before)
    share = xp.clip(distance * (distance + spacing) / law.std**2, epsilon(points) ** 0.5, 1)
    return xp.where(distance > 0, share, 1)


def _pose(moments: int, law: Conditional, nodes: Nodes, floor: Array | None, size: Any = None) -> Problem:
    """The dual problem of a row, in shock units. If `size` is given, the nodes past it are padding."""
    size = xp.int32(len(nodes.points)) if size is None else size
    may_be_off, off = not (isinstance(law.std, float) and law.std), law.std == 0
    if may_be_off:
        # Without a shock a row is on the two nodes around its mean, and any miss is counted in widths of the grid.
        width = nodes.points[-1] - nodes.points[0]
        law = law._replace(std=xp.where(off, xp.where(width > 0, width, 1), law.std))
    z = (nodes.points - law.mean) / law.std
    log_prior = _floored(_log_prior(law, nodes, z), floor)
    targets = xp.asarray(law.shock.standard_moments(moments), z.dtype)
    if may_be_off:
        index, rounding = xp.arange(z.shape[-1], dtype=xp.int32), 16 * epsilon(z)
        below = xp.minimum((z <= rounding).sum(-1, keepdims=True, dtype=xp.int32), size) - 1
        above = (z < -rounding).sum(-1, keepdims=True, dtype=xp.int32)
        log_prior = xp.where(off & (index != below) & (index != above), -xp.inf, log_prior)
        targets = xp.where(off, 0, targets)
    share = xp.ones(z.shape[:-1], z.dtype)
    # A shock that is bounded, or that is not known to be unbounded, may truly have more variance near an end.
    if (
        nodes.geometric_ends is not None
        and moments > 1
        and law.shock.has_tails
        and law.shock.lowest() is None
    ):
        shares = xp.where(off, 1, _geometric_share(law, nodes.points, size))
        z, share = z / xp.sqrt(shares), share * shares.reshape(share.shape)
    return Problem(z, log_prior, targets, size, share)


def _pose_at(
    k: int, moments: int, given: tuple[Any, tuple], values: tuple[list[Array], list[Array]]
) -> Problem:
    """The problem of axis `k`, at the current values of all axes and the next values of those that it is given."""
    system, (nodes, floor, size) = given
    law = system.conditional(k, *values)
    rows = values[0][0].shape[:1]
    problem = _pose(moments, law._replace(mean=law.mean + 0 * values[0][0]), nodes, floor, size)
    return problem._replace(
        targets=xp.broadcast_to(problem.targets, (*rows, moments)), size=xp.full(rows, size)
    )


class _Shift(NamedTuple):
    """What the rows of an axis share if they differ only in their mean."""

    shock: Shock
    nodes: Nodes
    floor: Array | None


def _pose_shifted(moments: int, shift: _Shift, mean: Array) -> Problem:
    return _pose(moments, Conditional(mean, 1.0, shift.shock), shift.nodes, shift.floor)


# The way that rows take to the solver.


class Route(NamedTuple):
    """How the rows of each free axis are solved. All three ways give the same rows.

    Attributes:
        mirrored: The last row of an axis is the first one reversed, and so on, so that half of them are solved.
        batched: The axes that are solved together in one batch, each with its number of distinct rows.
        tabled: Groups of axes with many rows that differ only in their mean, each with the size of the table from
            which they start. The tables join that batch.
        blocked: The rest, whose rows are posed and solved a block at a time.
    """

    mirrored: bool
    batched: dict[int, int]
    tabled: dict[tuple[int, ...], int]
    blocked: list[int]


def _distinct(rows: int, mirrored: bool) -> int:
    return (rows + 1) // 2 if mirrored else rows


def route_for(frame: Frame, moments: int, request: Request) -> Route:
    """The route of a chain. The host puts every axis in the batch."""
    (process, grid, _), shape, whole = request, frame.layout.shape, frame.layout.mesh is None
    mirrored = whole and is_gaussian(process) and grid.symmetric
    rows = {k: _distinct(math.prod(frame.rows(k)), mirrored) for k in frame.free}
    if xp.on_host:
        return Route(mirrored, rows, {}, [])
    shifts = isinstance(process, LinearProcess) and process.shifts
    groups: dict[object, list[int]] = {}
    for k in sorted((k for k in frame.free if shape[k] <= _MOST_NODES), key=rows.__getitem__):
        shares = shifts and grid.alike and len(rows) * rows[k] * shape[k] <= _MOST_SHARED
        groups.setdefault((shape[k], frame.rows(k)) if shares else k, []).append(k)

    batched: dict[int, int] = {}
    tabled: dict[tuple[int, ...], int] = {}
    for group in groups.values():
        count = sum(rows[k] for k in group)
        if whole and count + sum(batched.values()) <= _MOST_ROWS:
            batched |= {k: rows[k] for k in group}
        elif shifts and moments <= 2 and count >= batch.FEWEST_ROWS:
            tabled[tuple(group)] = batch.table_size(count)
    served = [*batched, *(k for group in tabled for k in group)]
    return Route(mirrored, batched, tabled, [k for k in frame.free if k not in served])


class _Placed(NamedTuple):
    """The process on the grid's axes, the nodes of the free ones, and the points of all."""

    system: Any
    nodes: dict[int, Nodes]
    points: list[Array]


@program("placing the nodes", static=1, host=lambda _, process, __: process._is_own)
def _place(moments: int, process: MarkovProcess, grid: GridSpec) -> _Placed:
    system = grid.system(process)
    nodes = grid.nodes(system, moments)
    free = [k for k, axis in enumerate(system.axes) if axis.free]
    return _Placed(system, dict(zip(free, nodes, strict=True)), all_points(system, [x.points for x in nodes]))


def _batch_of(
    frame: Frame, moments: int, placed: _Placed, floor: Array | None, k: int, count: int
) -> Problem:
    """The problems of the first rows of axis `k`."""
    (system, nodes, points), rank, size = placed, len(frame.layout.rows), frame.layout.shape[k]
    index = unravel(xp.arange(count, dtype=xp.int32), frame.rows(k))
    now = [x[i] for x, i in zip(points, frame.layout.indices(index[:rank]), strict=True)]
    ahead = [points[g][i] for g, i in zip(frame.axes[k].given, index[rank:], strict=True)]
    own = nodes[k]
    if xp.on_host and not system._in_numpy:
        # The density is compiled for a fixed number of nodes. The last real cell stays open above.
        spare = (0, batch.padded_width(size) - size)
        edges = own.edges if own.edges is None else xp.pad(own.edges, spare, constant_values=xp.inf)
        padded, log_weights = xp.pad(own.points, spare, "edge"), xp.pad(own.log_weights, spare)
        own = own._replace(points=padded, log_weights=log_weights, edges=edges)
    return each_row(_pose_at, (k, moments), system, (own, floor, xp.int32(size)), (now, ahead))


def _unfolded(rows: Row, start: int, dims: tuple[int, ...], size: int, mirrored: bool) -> Row:
    """The rows of a factor with these dimensions and `size` nodes, from its distinct ones at `start` in a batch."""
    count = math.prod(dims)
    solved = _distinct(count, mirrored)

    def unfold(x: Array) -> Array:
        x = xp.concatenate([x, xp.flip(x[: count - solved])]) if solved < count else x
        return x.reshape(dims + x.shape[1:])

    own = slice(start, start + solved)
    return Row(unfold(rows.p[own, :size]), tuple(unfold(error[own]) for error in rows.errors))


def _from_table(
    frame: Frame, options: SolverOptions, mirrored: bool, shift: _Shift, duals: Array, means: list[Array]
) -> list[Row]:
    """The rows of axes with the same nodes and these means, started from the table whose solutions are `duals`."""
    size, (moments, nearest) = len(shift.nodes.points), options

    def local(shift: _Shift, duals: Array, means: list[Array]) -> list[Row]:
        count, dims = _distinct(means[0].size, mirrored), means[0].shape
        flat, block = xp.concatenate([x.reshape(-1)[:count] for x in means]), max(frame.block // size, 8)
        rows = batch.match_shifted(nearest, block, partial(_pose_shifted, moments), shift, duals, flat)
        return [_unfolded(rows, k * count, dims, size, mirrored) for k in range(len(means))]

    sharded = len(means[0]) > 1
    return frame.layout.on_each_device(local, (False, False, sharded), sharded)(shift, duals, means)


def _solve_rows(
    frame: Frame, options: SolverOptions, request: Request, placed: _Placed, valid: Array
) -> dict[int, Row]:
    """The rows of each free axis, with its factor's dimensions. Invalid input makes them NaN, with no iterations."""
    (moments, nearest), layout, floor = options, frame.layout, request.floor
    route, (system, nodes, points) = route_for(frame, moments, request), placed
    poison = xp.where(valid, 0, xp.nan).astype(points[0].dtype)
    shifts = {group: _Shift(system.shock, nodes[group[0]], floor) for group in route.tabled}

    parts = [_batch_of(frame, moments, placed, floor, k, count) for k, count in route.batched.items()]
    for group, size in route.tabled.items():
        entries = batch.table_means(shifts[group].nodes.points, size)
        parts.append(xp.stop_gradient(jax.vmap(partial(_pose_shifted, moments, shifts[group]))(entries)))
    few: Any = parts and batch.solve(nearest, [x._replace(targets=x.targets + poison) for x in parts])

    def means(k: int) -> Array:
        values = along_rows(layout, points)
        total = sum((system.coefs[k, j] * values[j] for j in frame.axes[k].parents), poison)
        return layout.place(xp.broadcast_to(total, frame.rows(k)), frame.rows(k)[0] > 1)

    def pose(k: int, law: Conditional) -> Problem:
        problem = _pose(moments, law, nodes[k], floor)
        return problem._replace(targets=problem.targets + poison)

    rows, start = {}, 0
    for k, count in route.batched.items():
        rows[k] = _unfolded(few, start, frame.rows(k), layout.shape[k], route.mirrored)
        start += count
    for group, size in route.tabled.items():
        duals = few.dual[start : start + size]
        found = _from_table(frame, options, route.mirrored, shifts[group], duals, list(map(means, group)))
        rows.update(zip(group, found, strict=True))
        start += size
    if route.blocked:
        rows |= fill(frame, system, points, pose, partial(batch.solve_row, nearest, None), route.blocked)
    return rows


@program("solving the rows", static=2, host=lambda frame, *_: frame.suits_host)
def by_axis(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain of a prepared process whose axes move separately."""
    moments, process = options.moments, request.process
    placed, valid = _place(moments, process, request.grid), request.valid(moments)
    if frame.axes != process.axes:
        valid &= drops_only_rounding(frame, placed.system)
        placed = placed._replace(system=placed.system.narrowed(frame.axes))
    rows = _solve_rows(frame, options, request, placed, valid)

    def misses_of(k: int) -> list[Array]:
        """The absolute error of each moment by current state, averaged over any next values that the axis is given."""
        errors = [xp.abs(error) for error in rows[k].errors]
        for g in reversed(frame.axes[k].given):
            errors = [(xp.stop_gradient(chain.factors[g]) * error).sum(-1) for error in errors]
        return errors

    factors = {k: row.p for k, row in rows.items()}
    chain = assemble(frame, placed.system, placed.points, factors, valid, "maxent", process.names, moments)
    # The solved rows are NaN already where the input is invalid, and marking them again would copy them.
    own = (
        frame.layout.place(factors[k], len(x) > 1) if k in factors else x for k, x in enumerate(chain.factors)
    )
    chain = chain._replace(factors=tuple(own))
    misses = [misses_of(k) for k in frame.free]
    matched = reduce(xp.minimum, (count_matched(each, range(1, moments + 1)) for each in misses))
    chain = chain._replace(
        _matched=frame.layout.place(xp.broadcast_to(matched, frame.layout.rows).reshape(-1), True)
    )
    return Built(chain, _status(chain, [x[0] for x in misses]), None if frame.layout.suits_host else misses)


@program("solving the rows", static=2)
def _jointly(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain on any set of states, as a dense matrix, from one dual over the whole next state in each row."""
    (process, grid, floor), (moments, nearest) = request, options
    points, log_weights, *_ = grid.states(process, moments)

    def row(now: list[Array], _: list[Array]) -> tuple[Array, Array]:
        law = process.joint(points[now[0]], points, moments)
        log_prior = _floored(law.log_density + log_weights, floor)
        solved = match_features(log_prior, law.features, law.orders, nearest=nearest)
        return solved.p, count_matched(solved.errors, law.orders)

    matrix, matched = tabulate(frame.layout, {0: Rows((0,), row)}, frame.block)[0]
    states, valid = points[:, 0] if len(process.axes) == 1 else points, request.valid(moments)
    chain = dense_chain(
        frame.layout, matrix, states, valid, "maxent", process.names, process.orders(moments), matched
    )
    if isinstance(grid, OwnAxes) and is_rotatable(process) and frame.layout.mesh is None:
        chain = _by_chain_rule(chain, grid.shape)
    return Built(chain, _status(chain, [matrix, chain._states]))


def _by_chain_rule(chain: Chain, shape: tuple[int, ...]) -> Chain:
    """A dense chain on a product of grids, with a factor for each axis given the next values of those before it."""
    joint, factors = chain.factors[0].reshape(shape * 2), []
    # This keeps a row defined, with a finite derivative, after next values that have no probability.
    least = float(xp.finfo(joint.dtype).tiny) ** 0.4
    for _ in shape:
        factors.append((joint + least) / (joint + least).sum(-1, keepdims=True))
        joint = joint.sum(-1)
    layout = Layout(shape, tuple(tuple(range(k)) for k in range(len(shape))))
    return chain._replace(factors=tuple(reversed(factors)), _layout=layout)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _with_explicit_axes(method: Any, frame: Frame, options: SolverOptions, request: Request) -> Built:
    """A program leaves whole arrays under a mesh with explicit axes, but a chain's rows stay on their devices."""
    whole = jax.jit(partial(method, frame, options))
    like = jax.eval_shape(auto_axes(whole, out_sharding=PartitionSpec()), request)
    specs = jax.tree.map(lambda x: frame.layout.spec(math.prod(x.shape[:1]) > 1), like)
    return auto_axes(whole, out_sharding=specs)(request)


def build(options: SolverOptions, request: Request, mesh: Any = None) -> Built:
    """Pose, solve and assemble the rows, in the form that the grid calls for."""
    process, grid, _ = request
    if grid.is_joint(process):
        method, frame = _jointly, dense_frame(math.prod(grid.shape), process.dtype, mesh)
    else:
        request = request._replace(process=prepared(process))
        method, frame = by_axis, frame_for(request.process, grid.shape, mesh, grid)
    if mesh is not None and explicit_axes():
        return _with_explicit_axes(method, frame, options, request)
    return method(frame, options, request)


@program("weighing the rows that fell short")
def short_rows_weighed(built: Built, process: MarkovProcess, grid: GridSpec) -> Array:
    """The mass on the short rows of a Gaussian process's chain, and the sum of their errors, under the true law."""
    chain, layout = built.chain, built.chain._layout
    system, nodes, points = _place(chain.moments, process, grid)
    cells = [nodes[k].log_weights if k in nodes else xp.zeros_like(x) for k, x in enumerate(points)]
    log_weights = over_states(layout, points, system.log_weight) + over_states(layout, cells, sum)
    weights = xp.where(
        xp.arange(log_weights.size) < layout.n_states, xp.exp(log_weights - log_weights.max()), 0
    )
    weights = xp.where(chain._matched < chain.moments, weights / weights.sum(), 0).reshape(layout.rows)
    error = sum((weights * x).sum() for each in built.misses or () for x in each[:2])
    return xp.asarray([weights.sum(), error], chain.dtype)


# --- The true moments and law of a process, with a fine chain standing in where they have no closed form.


REFERENCE_POINTS = 201
# A chain that stands in for the stationary law has one of these sizes on each axis, so that searches share it.
_SIZES = (25, 61, 101, REFERENCE_POINTS, 401, 801, 1601, 3201)
# The most probabilities that it may store.
_MOST_ENTRIES = 2**25


def reference_chain(process: MarkovProcess) -> Chain:
    """A fine chain of a scalar process."""
    return to_device(
        build(SolverOptions(2, True), Request(process, Named((REFERENCE_POINTS,), (None,)))).chain
    )


def true_moments(process: MarkovProcess) -> Population | None:
    """The moments, or `None` for a process in several variables that does not know them."""
    true = measure.closed_form(process)
    if true is None and len(process.axes) == 1:
        chain = reference_chain(process)
        return measure.measure(chain, chain.stationary(), process).moments
    return true


def _finer_law(process: MarkovProcess, shape: tuple[int, ...]) -> measure.Law | None:
    """The stationary law of a chain with over half as many points again on each axis, unless that is too large."""
    free = free_axes(process)
    own = (
        [shape[k] for k in free]
        if len(shape) == len(process.axes)
        else [math.prod(shape) ** (1 / len(free))] * len(free)
    )
    least = REFERENCE_POINTS if len(free) == 1 and not process._lag_columns else 0
    sizes = axis_sizes(
        process, [next((x for x in _SIZES if x >= max(1.5 * n, least)), 2**20) for n in own], 1
    )
    spec = Named(sizes, (None,) * len(free))
    given = max(math.prod(sizes[g] for g in (k, *x.given, *x.parents)) for k, x in enumerate(process.axes))
    if (math.prod(sizes) ** 2 if spec.is_joint(process) else given) > _MOST_ENTRIES:
        return None
    chain = build(SolverOptions(2, True), Request(process, spec)).chain
    return chain.states, chain._stationary().law


def distribution_errors(chain: Chain, law: Array, process: MarkovProcess) -> Array:
    """`distribution_error.errors` of a chain with this stationary law."""
    return measure.distribution_errors(
        chain, law, process, None if process._has_stationary_law else _finer_law(process, chain.shape)
    )
