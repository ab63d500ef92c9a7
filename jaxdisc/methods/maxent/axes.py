"""The chain of a process whose axes move separately: one dual per distinct (axis, state) pair."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import committed_device
from jaxdisc.base.programs import heavy, program
from jaxdisc.base.tracing import is_eager
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.tabulate import along_rows, flat_rows, over_states
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.assemble import all_points, assemble, fill, rows_of
from jaxdisc.methods.frame import Frame, drops_only_rounding, frame_work
from jaxdisc.methods.maxent import residuals
from jaxdisc.methods.maxent.nodes.spec import GridSpec
from jaxdisc.methods.maxent.pose import Shift, pose, pose_shifted
from jaxdisc.methods.maxent.request import Built, Request, SolverOptions, status_of
from jaxdisc.methods.maxent.route import Route, Symmetry, distinct, route_for
from jaxdisc.processes.linear import LinearProcess, is_gaussian
from jaxdisc.processes.markov import Conditional
from jaxdisc.solver import batch, table
from jaxdisc.solver.match import Problem, Row, count_matched, match_powers


def route_of(frame: Frame, options: SolverOptions, process: Any, grid: GridSpec) -> Route:
    """The route of the rows. Outside tracing, the solver starts to compile for it."""
    shifts, eager = isinstance(process, LinearProcess) and process.shifts, is_eager()
    symmetry = Symmetry(shifts, is_gaussian(process) and grid.symmetric, shifts and grid.alike)
    route = route_for(frame, options, symmetry, eager)
    if eager and route.counts:
        device = committed_device(process, grid)
        batch.precompile(
            options.nearest, options.moments, sum(route.counts), route.padded, process.dtype, device
        )
    return route


def build(frame: Frame, options: SolverOptions, request: Request) -> Built:
    """Pose the rows, solve them, and assemble the chain."""
    route = route_of(frame, options, request.process, request.grid)
    shell, problems, shifted = _pose(route, request)

    count = batch.real_rows(sum(route.counts), route.padded) if is_eager() else None
    few = batch.solve(options.nearest, problems, count) if route.counts else None
    many = _solve_blocks(route, request) if route.blocked else {}
    for group, (shift, means) in zip(route.tabled, shifted, strict=True):
        span = route.span(group)
        plan = _Tabled(frame.layout, frame.block, options, route.mirrored, len(span))
        many.update(zip(group, _solve_tabled(plan, shift, means, few.dual, span.start), strict=True))  # type: ignore[union-attr]

    # Large factors go straight into the chain, because a program that returned them would copy them.
    solved = _Solved(few and few._replace(dual=None), many)
    small, matched, status = _assemble(route, solved, shell.factors)
    found = small | {k: row.p for k, row in many.items()}
    factors = tuple(found.get(k, fixed) for k, fixed in enumerate(shell.factors))
    chain = shell._replace(factors=factors, _matched=matched)
    return Built(chain, status, partial(_residuals, route, request, solved, chain))


def _work(route: Route, *_: Any) -> int:
    return frame_work(route.frame)


class _Placed(NamedTuple):
    """The process on the grid's axes, the nodes of the free ones, and the points of all."""

    system: Any
    nodes: dict[int, Nodes]
    points: list[Array]
    valid: Array

    def problem(self, moments: int, floor: Array | None, k: int, law: Conditional) -> Problem:
        """The problem of a row. Invalid input makes its targets NaN, and so the row."""
        posed = pose(law, self.nodes[k], moments, floor)
        return posed._replace(targets=jnp.where(self.valid, posed.targets, jnp.nan))


def _place(route: Route, request: Request) -> _Placed:
    frame, moments, (process, grid, _) = route.frame, route.options.moments, request
    system, valid = grid.system(process), request.valid(moments)
    if frame.axes != process.axes:
        valid &= drops_only_rounding(frame, system)
    nodes = grid.nodes(system, moments)
    points = all_points(system, [axis.points for axis in nodes])
    return _Placed(system, dict(zip(frame.free, nodes, strict=True)), points, valid)


@program("posing the rows", static=1, work=heavy)
def _pose(route: Route, request: Request) -> tuple[Chain, Problem | None, list[tuple[Shift, list[Array]]]]:
    """The chain without its free factors, the batch, and for each tabled group what its rows share and their means."""
    frame, layout, moments = route.frame, route.frame.layout, route.options.moments
    system, nodes, points, valid = placed = _place(route, request)
    problem = partial(placed.problem, moments, request.floor)
    parts = [
        flat_rows(layout, frame.rows(k), rows_of(frame, system, points, problem, k), len(route.span(k)))
        for k in route.batched
    ]

    def means(k: int) -> Array:
        values = along_rows(layout, points)
        total = sum(system.coefs[k, j] * values[j] for j in frame.axes[k].parents)
        return layout.place(
            jnp.broadcast_to(jnp.where(valid, total, jnp.nan), frame.rows(k)), frame.rows(k)[0] > 1
        )

    shifted = []
    for group in route.tabled:
        shift = Shift(system.shock, nodes[group[0]], request.floor)
        shifted.append((shift, list(map(means, group))))
        entries = table.table_means(shift.nodes.points, len(route.span(group)))
        parts.append(lax.stop_gradient(jax.vmap(partial(pose_shifted, moments, shift))(entries)))

    shell = assemble(frame, system, points, {}, valid, "maxent", request.process.names, moments)
    return shell._replace(_matched=None), batch.join(parts, route.padded) if parts else None, shifted


@program("solving the rows", static=1, work=heavy)
def _solve_blocks(route: Route, request: Request) -> dict[int, Row]:
    """The rows of the axes that are too many for the shared batch and cannot use a table."""
    placed, (moments, nearest) = _place(route, request), route.options

    def solve(problem: Problem) -> Row:
        return match_powers(problem, nearest=nearest)._replace(dual=None)

    problem = partial(placed.problem, moments, request.floor)
    return fill(route.frame, placed.system, placed.points, problem, solve, route.blocked)


def _unfolded(rows: Row, start: int, dims: tuple[int, ...], size: int, mirrored: bool) -> Row:
    """The rows of a factor with these dimensions and `size` nodes, from its distinct ones at `start` in a batch."""
    count = math.prod(dims)
    solved = distinct(count, mirrored)

    def unfold(x: Array) -> Array:
        x = lax.slice(x, (start, 0)[: x.ndim], (start + solved, size)[: x.ndim])
        x = lax.concatenate([x, lax.rev(x[: count - solved], range(x.ndim))], 0) if solved < count else x
        return x.reshape(dims + x.shape[1:])

    return jax.tree.map(unfold, Row(rows.p, rows.errors))


class _Tabled(NamedTuple):
    """The static part of solving a group of axes from a table with this many entries."""

    layout: Layout
    block: int
    options: SolverOptions
    mirrored: bool
    entries: int


@program("solving the rows", static=1, work=heavy)
def _solve_tabled(plan: _Tabled, shift: Shift, means: list[Array], duals: Array, start: int) -> list[Row]:
    """The rows of axes with the same nodes, from a table whose solutions stand in `duals` from `start` on."""
    size, (moments, nearest) = len(shift.nodes.points), plan.options

    def local(shift: Shift, dual: Array, means: list[Array]) -> list[Row]:
        count, dims = distinct(means[0].size, plan.mirrored), means[0].shape
        flat = jnp.concatenate([x.reshape(-1)[:count] for x in means])
        rows = table.match_shifted(
            nearest, max(plan.block // size, 8), partial(pose_shifted, moments), shift, dual, flat
        )
        return [_unfolded(rows, k * count, dims, size, plan.mirrored) for k in range(len(means))]

    own = lax.dynamic_slice_in_dim(duals, start, plan.entries)
    sharded = len(means[0]) > 1
    return plan.layout.on_each_device(local, (False, False, sharded), sharded)(shift, own, means)


class _Solved(NamedTuple):
    """The rows of the batch, and those of every other axis."""

    few: Row | None
    many: dict[int, Row]

    def by_axis(self, route: Route) -> dict[int, Row]:
        """The rows of each free axis, with the factor's dimensions."""
        frame = route.frame
        return self.many | {
            k: _unfolded(self.few, route.span(k).start, frame.rows(k), frame.layout.shape[k], route.mirrored)  # type: ignore[arg-type]
            for k in route.batched
        }


def _misses(frame: Frame, rows: dict[int, Row], factors: Any, k: int) -> list[Array]:
    """The absolute error of each moment of axis `k` by current state, averaged over any next values it is given."""
    errors = [jnp.abs(error) for error in rows[k].errors]
    for g in frame.axes[k].given:
        weights = lax.stop_gradient(rows[g].p if g in rows else factors[g])
        errors = [(weights * error).sum(-1) for error in errors]
    return errors


@program("assembling the chain", static=1, work=_work)
def _assemble(route: Route, solved: _Solved, fixed: Any) -> tuple[dict[int, Array], Array, Array]:
    """The factors of the batch, `matched`, and the status."""
    frame, layout, moments = route.frame, route.frame.layout, route.options.moments
    rows = solved.by_axis(route)
    errors = [_misses(frame, rows, fixed, k) for k in frame.free]
    matched = reduce(jnp.minimum, (count_matched(each, range(1, moments + 1)) for each in errors))
    matched = layout.place(jnp.broadcast_to(matched, layout.rows).reshape(-1), True)
    return {k: rows[k].p for k in route.batched}, matched, status_of(matched, moments, [x[0] for x in errors])


@program("weighing the rows that fell short", static=1, work=_work)
def _residuals(route: Route, request: Request, solved: _Solved, chain: Chain) -> Array:
    """`residuals.averaged`, with each state weighted by a rough stationary density times the size of its cell."""
    frame, rows, (system, nodes, points, _) = route.frame, solved.by_axis(route), _place(route, request)
    log_weights = over_states(frame.layout, points, system.log_weight)
    if log_weights is not None:
        cells = [nodes[k].log_weights if k in nodes else jnp.zeros_like(x) for k, x in enumerate(points)]
        log_weights += over_states(frame.layout, cells, sum)
    errors = [_misses(frame, rows, chain.factors, k) for k in frame.free]
    return residuals.averaged(chain, log_weights, [(x[0], x[1] if x[1:] else 0 * x[0]) for x in errors])
