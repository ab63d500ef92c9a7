"""From a process and a grid to a chain: pose the dual problem of each row, solve them all, and assemble the factors.

A row is the prior `q`, which is the true conditional density on the nodes, tilted so that it has the true moments
(Farmer and Toda, 2017). With `z` the nodes in the shock's units and `T(z)` their powers,

    p_j = q_j exp(lambda' T(z_j)) / sum_i q_i exp(lambda' T(z_i))

This file states `z`, `q` and the moments as a `Problem`, and `jaxdisc.solver` finds `lambda`. Where the axes move
separately there is one such dual for each distinct pair of an axis and a state, and otherwise one for each state. A
small chain with concrete input is posed and assembled on the host, and only its duals are sent to the device. Any other
is built by one program, from the same functions.

Read `build`, then `by_axis`, and then `_pose`. The section after that only decides how rows reach the solver, which
changes the speed but not the rows. The last section weighs the rows that fell short.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec, auto_axes

from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import Rule, all_hold
from jaxdisc.base.linalg import epsilon
from jaxdisc.base.programs import explicit_axes, program
from jaxdisc.base.quadrature import Nodes
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout, Rows, along_rows, over_states, tabulate, unravel
from jaxdisc.methods.assemble import (
    Frame,
    all_points,
    assemble,
    dense_chain,
    dense_frame,
    drops_only_rounding,
    each_row,
    fill,
    frame_for,
)
from jaxdisc.methods.maxent.grid import GridSpec, OwnAxes, free_axes
from jaxdisc.processes.linear import LinearProcess, is_gaussian, is_rotatable, prepared
from jaxdisc.processes.markov import Conditional, MarkovProcess
from jaxdisc.processes.shocks import Shock
from jaxdisc.solver import batch
from jaxdisc.solver.match import Problem, Row, count_matched, match_features

# The status of a chain: every row matches all its moments, some row does not, or the chain is NaN.
MATCHED, SHORT, INVALID = range(3)


class SolverOptions(NamedTuple):
    """The static options of the solver.

    Attributes:
        moments: How many leading conditional moments to match.
        nearest: Whether the first moment that a row cannot match gets its closest attainable value, or is left free.
    """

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
    """Whether the parameters are valid, and the process has this many moments."""
    return all_hold(process.moment_rules(moments)) & process.valid()


def floor_rules(floor: Array | None) -> list[Rule]:
    """The condition on `prior_floor`."""
    if floor is None:
        return []
    remedy = "must be at least 0 and below 1: the authors use 1e-8"
    return [Rule((floor >= 0) & (floor < 1), "prior_floor", floor, remedy)]


class Built(NamedTuple):
    """A chain with its status.

    Attributes:
        chain: The chain, which is in NumPy if it was assembled on the host.
        status: `MATCHED`, `SHORT` or `INVALID`.
        misses: For each free axis of a chain that is too large for the host, the absolute errors of its rows' moments.
    """

    chain: Chain
    status: Array
    misses: list[list[Array]] | None = None


# --- Building a chain ---


def build(options: SolverOptions, request: Request, mesh: Mesh | None = None) -> Built:
    """Pose, solve and assemble the rows, in the form that the grid calls for."""
    process, grid, _ = request
    if grid.is_joint(process):
        method = _jointly
        frame = dense_frame(math.prod(grid.shape), process.dtype, mesh)
    else:
        method = by_axis
        request = request._replace(process=prepared(process))
        frame = frame_for(request.process, grid.shape, mesh, grid)
    if mesh is not None and explicit_axes():
        return _with_explicit_axes(method, frame, options, request)
    return method(frame, options, request)


@program(static=2, host=lambda frame, *_: frame.suits_host, compile_after=1000)
def by_axis(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain of a prepared process whose axes move separately."""
    moments = options.moments
    process = request.process
    layout = frame.layout
    placed = _place(moments, process, request.grid)
    valid = request.valid(moments)
    if frame.axes != process.axes:
        # The frame leaves out axes whose coefficients it takes to be zero, which must be true of these parameters.
        valid &= drops_only_rounding(frame, placed.system)
        placed = placed._replace(system=placed.system.narrowed(frame.axes))
    rows = _solve_rows(frame, options, request, placed, valid)

    solved = {k: row.p for k, row in rows.items()}
    chain = assemble(frame, placed.system, placed.points, solved, valid, "maxent", process.names, moments)
    # The solved rows are NaN already where the input is invalid, and marking them again would copy them.
    factors = tuple(
        layout.place(solved[k], len(factor) > 1) if k in solved else factor
        for k, factor in enumerate(chain.factors)
    )
    chain = chain._replace(factors=factors)

    def misses_of(k: int) -> list[Array]:
        """The absolute error of each moment by current state, averaged over any next values that the axis is given."""
        errors = [xp.abs(error) for error in rows[k].errors]
        for g in reversed(frame.axes[k].given):
            errors = [(xp.stop_gradient(factors[g]) * error).sum(-1) for error in errors]
        return errors

    # A state matches as many moments as its worst axis does.
    misses = [misses_of(k) for k in frame.free]
    orders = range(1, moments + 1)
    matched = reduce(xp.minimum, (count_matched(errors, orders) for errors in misses))
    matched = layout.place(xp.broadcast_to(matched, layout.rows).reshape(-1), True)
    chain = chain._replace(_matched=matched)
    status = _status(chain, [errors[0] for errors in misses])
    return Built(chain, status, None if layout.suits_host else misses)


class _Placed(NamedTuple):
    """The process on the grid's axes, the nodes of the free ones, and the points of all."""

    system: Any
    nodes: dict[int, Nodes]
    points: list[Array]


@program(static=1, host=lambda _, process, __: process._is_own)
def _place(moments: int, process: MarkovProcess, grid: GridSpec) -> _Placed:
    """Put the process on the grid's axes, and the nodes on each of them."""
    system = grid.system(process)
    nodes = grid.nodes(system, moments)
    nodes_by_axis = dict(zip(free_axes(system), nodes, strict=True))
    return _Placed(system, nodes_by_axis, all_points(system, [x.points for x in nodes]))


@program(static=2)
def _jointly(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """The chain on any set of states, as a dense matrix, from one dual over the whole next state in each row."""
    process, grid, floor = request
    moments, nearest = options
    points, log_weights, *_ = grid.states(process, moments)

    def row(now: list[Array], _: list[Array]) -> tuple[Array, Array]:
        law = process.joint(points[now[0]], points, moments)
        log_prior = _floored(law.log_density + log_weights, floor)
        solved = match_features(log_prior, law.features, law.orders, nearest=nearest)
        return solved.p, count_matched(solved.errors, law.orders)

    # The layout has a single axis, whose points are the states.
    matrix, matched = tabulate(frame.layout, {0: Rows((0,), row)}, frame.block)[0]
    states = points[:, 0] if len(process.axes) == 1 else points
    valid = request.valid(moments)
    chain = dense_chain(
        frame.layout, matrix, states, valid, "maxent", process.names, process.orders(moments), matched
    )
    if isinstance(grid, OwnAxes) and is_rotatable(process) and frame.layout.mesh is None:
        chain = _by_chain_rule(chain, grid.shape)
    return Built(chain, _status(chain, [matrix, chain._states]))


def _by_chain_rule(chain: Chain, shape: tuple[int, ...]) -> Chain:
    """A dense chain on a product of grids, with a factor for each axis given the next values of those before it."""
    joint = chain.factors[0].reshape(shape * 2)
    # This keeps a row defined, with a finite derivative, after next values that have no probability.
    least = float(xp.finfo(joint.dtype).tiny) ** 0.4
    factors = []
    # Each pass takes the law of the last axis given the others, and then sums that axis out.
    for _ in shape:
        factors.append((joint + least) / (joint + least).sum(-1, keepdims=True))
        joint = joint.sum(-1)
    given = tuple(tuple(range(k)) for k in range(len(shape)))
    return chain._replace(factors=tuple(reversed(factors)), _layout=Layout(shape, given))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _with_explicit_axes(
    method: Callable[..., Built], frame: Frame, options: SolverOptions, request: Request
) -> Built:
    """Build a chain under a mesh with explicit axes, and keep its rows on their devices.

    A program would return whole arrays there. So we find the shapes of its results, and state the sharding of each.
    """
    program_of_request = jax.jit(partial(method, frame, options))
    shapes = jax.eval_shape(auto_axes(program_of_request, out_sharding=PartitionSpec()), request)
    specs = jax.tree.map(lambda x: frame.layout.spec(math.prod(x.shape[:1]) > 1), shapes)
    return auto_axes(program_of_request, out_sharding=specs)(request)


def _status(chain: Chain, values: Sequence[Array]) -> Array:
    """The status of a chain, given arrays that hold NaN if it does."""
    is_short = chain._matched.min() < chain.moments
    is_nan = xp.isnan(sum(x.sum() for x in values))
    return xp.where(is_nan, INVALID, xp.where(is_short, SHORT, MATCHED))


# --- Posing a row ---
# These functions pose one row. On the host they pose many, and the law's mean is a column with an entry for each.


def _pose(
    moments: int, law: Conditional, nodes: Nodes, floor: Array | None, size: Array | None = None
) -> Problem:
    """The dual problem of a row, in shock units. If `size` is given, the nodes past it are padding."""
    size = xp.int32(len(nodes.points)) if size is None else size
    # Only a standard deviation that is a Python float, and not zero, is known to be on without looking at an array.
    may_be_off = not (isinstance(law.std, float) and law.std)
    is_off = law.std == 0
    if may_be_off:
        # Without a shock there are no shock units, so any miss is counted in widths of the grid.
        width = nodes.points[-1] - nodes.points[0]
        unit = xp.where(width > 0, width, 1)
        law = law._replace(std=xp.where(is_off, unit, law.std))

    z = (nodes.points - law.mean) / law.std
    log_prior = _floored(_log_prior(law, nodes, z), floor)
    targets = xp.asarray(law.shock.standard_moments(moments), z.dtype)

    if may_be_off:
        # Without a shock, a row is a lottery between the two nodes around its mean.
        index = xp.arange(z.shape[-1], dtype=xp.int32)
        rounding = 16 * epsilon(z)
        below = xp.minimum((z <= rounding).sum(-1, keepdims=True, dtype=xp.int32), size) - 1
        above = (z < -rounding).sum(-1, keepdims=True, dtype=xp.int32)
        log_prior = xp.where(is_off & (index != below) & (index != above), -xp.inf, log_prior)
        targets = xp.where(is_off, 0, targets)

    # A row with a geometric end aims for only this share of its variance.
    share = xp.ones(z.shape[:-1], z.dtype)
    wants_geometric_ends = nodes.geometric_ends is not None and moments > 1
    # A shock that is bounded, or that is not known to be unbounded, may truly have more variance near an end.
    if wants_geometric_ends and law.shock.has_tails and law.shock.lowest() is None:
        shares = xp.where(is_off, 1, _geometric_share(law, nodes.points, size))
        z = z / xp.sqrt(shares)
        share = share * shares.reshape(share.shape)
    return Problem(z, log_prior, targets, size, share)


def _log_prior(law: Conditional, nodes: Nodes, z: Array) -> Array:
    """The log of each node's density times its weight. If the nodes have cells, it is the log mass of each cell."""
    if nodes.edges is None or not law.shock.has_tails:
        return law.shock.log_density(z) + nodes.log_weights
    edges = (nodes.edges - law.mean) / law.std
    masses = law.shock.cell_masses(edges)
    # Where a cell's probability underflows, it is close to the density over the distance at its near edge.
    lower_edge = xp.concatenate([edges[..., :1], edges], -1)
    upper_edge = xp.concatenate([edges, edges[..., -1:]], -1)
    near_edge = xp.where(z > 0, lower_edge, upper_edge)
    log_tail_mass = law.shock.log_density(near_edge) - xp.log1p(near_edge**2) / 2
    has_mass = masses > float(xp.finfo(z.dtype).tiny) ** 0.45
    return xp.where(has_mass, xp.log(xp.where(has_mass, masses, 1)), log_tail_mass)


def _floored(log_prior: Array, floor: Array | None) -> Array:
    """The log prior, raised to the user's `prior_floor` if there is one."""
    if floor is None:
        return log_prior
    log_floor = xp.log(xp.stop_gradient(xp.asarray(floor, log_prior.dtype)))
    return xp.where(log_prior < log_floor, log_floor, log_prior)


def _geometric_share(law: Conditional, points: Array, size: Array) -> Array:
    """The variance of the geometric law from the nearer end that has the row's mean, over the true one, up to one.

    With the mean `d` from that end and nodes `h` apart, that variance is `d (d + h)`. A row can have more only by a
    log-convex tilt, which puts mass on the far end of the grid and ruins any price that is exponential in the state.
    """
    first, second, second_last, last = (xp.take(points, k, mode="clip") for k in (0, 1, size - 2, size - 1))
    below, above = law.mean - first, last - law.mean
    distance = xp.minimum(below, above)
    spacing = xp.where(below < above, second - first, last - second_last)
    share = xp.clip(distance * (distance + spacing) / law.std**2, epsilon(points) ** 0.5, 1)
    return xp.where(distance > 0, share, 1)


def _pose_at(
    k: int, moments: int, shared: tuple[MarkovProcess, tuple], values: tuple[list[Array], list[Array]]
) -> Problem:
    """The problem of axis `k`, at the current values of all axes and the next values of those that it is given."""
    system, (nodes, floor, size) = shared
    now, ahead = values
    law = system.conditional(k, now, ahead)
    # Every part of the problem needs an entry for each row, even if it does not depend on the state.
    rows = now[0].shape[:1]
    law = law._replace(mean=law.mean + 0 * now[0])
    problem = _pose(moments, law, nodes, floor, size)
    targets = xp.broadcast_to(problem.targets, (*rows, moments))
    return problem._replace(targets=targets, size=xp.full(rows, size))


class _Shift(NamedTuple):
    """What the rows of an axis share if they differ only in their mean."""

    shock: Shock
    nodes: Nodes
    floor: Array | None


def _pose_shifted(moments: int, shift: _Shift, mean: Array) -> Problem:
    """The problem of the row with this mean, on a whitened axis, whose shock has a standard deviation of one."""
    return _pose(moments, Conditional(mean, 1.0, shift.shock), shift.nodes, shift.floor)


# --- Taking the rows to the solver ---

# The most rows that a compiled build solves in one batch, and the most nodes in each. A longer batch in place of
# the tables would compile a quarter sooner, but a gradient on 14,641 states would then run four times slower.
_MOST_ROWS = 2048
_MOST_NODES = 128
# Axes with the same nodes share a table and a loop while they hold this many probabilities. Splitting copies them.
_MOST_SHARED = 2**24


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
    """How many of an axis's rows have to be solved."""
    return (rows + 1) // 2 if mirrored else rows


def route_for(frame: Frame, moments: int, request: Request) -> Route:
    """The route of a chain. The host puts every axis in the batch."""
    process, grid, _ = request
    shape = frame.layout.shape
    on_one_device = frame.layout.mesh is None
    mirrored = on_one_device and is_gaussian(process) and grid.symmetric
    rows = {k: _distinct(math.prod(frame.rows(k)), mirrored) for k in frame.free}
    if xp.on_host:
        return Route(mirrored, batched=rows, tabled={}, blocked=[])

    # Axes that can share a table form a group, and any other is a group by itself. Those with the fewest rows lead.
    only_mean_varies = isinstance(process, LinearProcess) and process.shifts
    short_axes = [k for k in frame.free if shape[k] <= _MOST_NODES]
    groups: dict[object, list[int]] = {}
    for k in sorted(short_axes, key=lambda k: rows[k]):
        probabilities = len(rows) * rows[k] * shape[k]
        can_share = only_mean_varies and grid.alike and probabilities <= _MOST_SHARED
        key = (shape[k], frame.rows(k)) if can_share else k
        groups.setdefault(key, []).append(k)

    batched: dict[int, int] = {}
    tabled: dict[tuple[int, ...], int] = {}
    for group in groups.values():
        count = sum(rows[k] for k in group)
        if on_one_device and count + sum(batched.values()) <= _MOST_ROWS:
            batched |= {k: rows[k] for k in group}
        elif only_mean_varies and moments <= 2 and count >= batch.FEWEST_ROWS:
            tabled[tuple(group)] = batch.table_size(count)
    served = set(batched).union(*tabled)
    blocked = [k for k in frame.free if k not in served]
    return Route(mirrored, batched, tabled, blocked)


def _solve_rows(
    frame: Frame, options: SolverOptions, request: Request, placed: _Placed, valid: Array
) -> dict[int, Row]:
    """The rows of each free axis, with its factor's dimensions. Invalid input makes them NaN, with no iterations."""
    moments, nearest = options
    system, nodes, points = placed
    layout = frame.layout
    floor = request.floor
    route = route_for(frame, moments, request)
    # This is added to every row's targets or mean. It is zero unless the input is invalid.
    poison = xp.where(valid, 0, xp.nan).astype(points[0].dtype)

    def poisoned(problem: Problem) -> Problem:
        return problem._replace(targets=problem.targets + poison)

    def pose(k: int, law: Conditional) -> Problem:
        return poisoned(_pose(moments, law, nodes[k], floor))

    def means_of(k: int) -> Array:
        """The conditional mean in each row of a linear axis."""
        values = along_rows(layout, points)
        total = sum((system.coefs[k, j] * values[j] for j in frame.axes[k].parents), poison)
        return layout.place(xp.broadcast_to(total, frame.rows(k)), frame.rows(k)[0] > 1)

    # One batch holds the rows of the batched axes, followed by the entries of each table.
    shifts = {group: _Shift(system.shock, nodes[group[0]], floor) for group in route.tabled}
    problems = [_batch_of(frame, moments, placed, floor, k, count) for k, count in route.batched.items()]
    for group, size in route.tabled.items():
        table_means = batch.table_means(shifts[group].nodes.points, size)
        table = jax.vmap(partial(_pose_shifted, moments, shifts[group]))(table_means)
        problems.append(xp.stop_gradient(table))
    solved: Any = batch.solve(nearest, [poisoned(x) for x in problems]) if problems else None

    # Its solutions are read back in the same order.
    rows = {}
    start = 0
    for k, count in route.batched.items():
        rows[k] = _unfolded(solved, start, frame.rows(k), layout.shape[k], route.mirrored)
        start += count
    for group, size in route.tabled.items():
        duals = solved.dual[start : start + size]
        found = _from_table(
            frame, options, route.mirrored, shifts[group], duals, [means_of(k) for k in group]
        )
        rows.update(zip(group, found, strict=True))
        start += size
    if route.blocked:
        rows |= fill(frame, system, points, pose, partial(batch.solve_row, nearest), route.blocked)
    return rows


def _batch_of(
    frame: Frame, moments: int, placed: _Placed, floor: Array | None, k: int, count: int
) -> Problem:
    """The problems of the first `count` rows of axis `k`."""
    system, nodes, points = placed
    size = frame.layout.shape[k]
    # A row's index starts with the current state, and goes on with the next values that the axis is given.
    index = unravel(xp.arange(count, dtype=xp.int32), frame.rows(k))
    rank = len(frame.layout.rows)
    now = [x[i] for x, i in zip(points, frame.layout.indices(index[:rank]), strict=True)]
    ahead = [points[g][i] for g, i in zip(frame.axes[k].given, index[rank:], strict=True)]
    # A density that cannot run on the host is compiled for a fixed number of nodes.
    needs_padding = xp.on_host and not system._in_numpy
    axis_nodes = _padded(nodes[k], size) if needs_padding else nodes[k]
    return each_row(_pose_at, (k, moments), system, (axis_nodes, floor, xp.int32(size)), (now, ahead))


def _padded(nodes: Nodes, size: int) -> Nodes:
    """These `size` nodes, filled up to a width that the solver takes. The last real cell stays open above."""
    spare = (0, batch.padded_width(size) - size)
    edges = None if nodes.edges is None else xp.pad(nodes.edges, spare, constant_values=xp.inf)
    points = xp.pad(nodes.points, spare, "edge")
    log_weights = xp.pad(nodes.log_weights, spare)
    return nodes._replace(points=points, log_weights=log_weights, edges=edges)


def _unfolded(rows: Row, start: int, dims: tuple[int, ...], size: int, mirrored: bool) -> Row:
    """The rows of a factor with these dimensions and `size` nodes, from its distinct ones at `start` in a batch."""
    count = math.prod(dims)
    solved = _distinct(count, mirrored)

    def unfold(x: Array) -> Array:
        if solved < count:
            # The other half of the rows are these in reverse order, each with its nodes reversed.
            x = xp.concatenate([x, xp.flip(x[: count - solved])])
        return x.reshape(dims + x.shape[1:])

    own = slice(start, start + solved)
    return Row(unfold(rows.p[own, :size]), tuple(unfold(error[own]) for error in rows.errors))


def _from_table(
    frame: Frame, options: SolverOptions, mirrored: bool, shift: _Shift, duals: Array, means: list[Array]
) -> list[Row]:
    """The rows of axes with the same nodes and these means, started from the table whose solutions are `duals`."""
    moments, nearest = options
    size = len(shift.nodes.points)

    def on_device(shift: _Shift, duals: Array, means: list[Array]) -> list[Row]:
        dims = means[0].shape
        count = _distinct(means[0].size, mirrored)
        all_means = xp.concatenate([x.reshape(-1)[:count] for x in means])
        block = max(frame.block // size, 8)
        rows = batch.match_shifted(nearest, block, partial(_pose_shifted, moments), shift, duals, all_means)
        return [_unfolded(rows, k * count, dims, size, mirrored) for k in range(len(means))]

    sharded = len(means[0]) > 1
    return frame.layout.on_each_device(on_device, (False, False, sharded), sharded)(shift, duals, means)


# --- The weight of the rows that fell short ---


@program()
def short_rows_weighed(built: Built, process: MarkovProcess, grid: GridSpec) -> Array:
    """The mass on the short rows of a Gaussian process's chain, and the sum of their errors, under the true law."""
    chain = built.chain
    layout = chain._layout
    system, nodes, points = _place(chain.moments, process, grid)
    # A state's weight is the true stationary density there, times the quadrature weights of its nodes.
    cells = [nodes[k].log_weights if k in nodes else xp.zeros_like(x) for k, x in enumerate(points)]
    log_weights = over_states(layout, points, system.log_weight) + over_states(layout, cells, sum)
    # Any entries past the number of states are padding.
    weights = xp.where(
        xp.arange(log_weights.size) < layout.n_states, xp.exp(log_weights - log_weights.max()), 0
    )
    weights = xp.where(chain._matched < chain.moments, weights / weights.sum(), 0).reshape(layout.rows)
    error: Array | float = 0
    for axis_misses in built.misses or ():
        # Only the mean and the variance count.
        for miss in axis_misses[:2]:
            error = error + (weights * miss).sum()
    return xp.asarray([weights.sum(), error], chain.dtype)
