"""The chain of a process whose axes move separately: one dual per distinct (axis, state) pair."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.programs import heavy, is_eager, program
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.kernel import divisor
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.tabulate import along_rows, flat_rows, over_states
from jaxdisc.grids.quadrature import Nodes
from jaxdisc.methods.assemble import (
    Frame,
    all_points,
    assemble,
    drops_only_rounding,
    fill,
    frame_work,
    rows_of,
)
from jaxdisc.methods.maxent import review
from jaxdisc.methods.maxent.placer import Aims, Request
from jaxdisc.methods.maxent.pose import Shift, pose, pose_shifted
from jaxdisc.methods.maxent.review import Built
from jaxdisc.methods.maxent.route import Route, route_for
from jaxdisc.processes.linear import LinearProcess
from jaxdisc.processes.markov import Conditional
from jaxdisc.solver import batch, table
from jaxdisc.solver.match import Problem, Row, count_matched, match_powers


def build(frame: Frame, aims: Aims, request: Request) -> Built:
    """Pose the rows, solve them, and assemble the chain."""
    process = request.process
    eager = is_eager()
    route = route_for(frame, aims, isinstance(process, LinearProcess) and process.shifts, eager)
    shell, problems, shifted = _pose(route, request)

    few = batch.solve(aims.nearest, problems, sum(route.counts) if eager else None) if route.counts else None
    many = _solve_blocks(route, request) if route.blocked else {}
    for k, (shift, means) in zip(route.tabled, shifted, strict=True):
        many[k] = _solve_tabled(frame.layout, frame.block, aims, shift, means, few.dual, route.start(k))  # type: ignore[union-attr]

    # Large factors go straight into the chain, because a program that returned them would copy them.
    solved = _Solved(few and few._replace(dual=None), many)
    small, matched, least = _assemble(route, solved)
    found = small | {k: row.p for k, row in many.items()}
    factors = tuple(found.get(k, fixed) for k, fixed in enumerate(shell.factors))
    chain = shell._replace(factors=factors, _matched=matched)
    return Built(chain, least, partial(_measure, route, request, solved, chain))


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
    frame, moments, (process, grid, _) = route.frame, route.aims.moments, request
    system, valid = grid.system(process), request.valid(moments)
    if frame.axes != process.axes:
        valid &= drops_only_rounding(frame, system)
    nodes = grid.nodes(system, moments)
    points = all_points(system, [axis.points for axis in nodes])
    return _Placed(system, dict(zip(frame.free, nodes, strict=True)), points, valid)


@program("posing the rows", static=1, work=_work)
def _pose(route: Route, request: Request) -> tuple[Chain, Problem | None, list[tuple[Shift, Array]]]:
    """The chain without its free factors, the batch, and for each tabled axis what its rows share and their means."""
    frame, layout, moments = route.frame, route.frame.layout, route.aims.moments
    system, nodes, points, valid = placed = _place(route, request)
    problem = partial(placed.problem, moments, request.floor)
    parts = [
        flat_rows(layout, frame.rows(k), rows_of(frame, system, points, problem, k)) for k in route.batched
    ]

    shifted = []
    for k, size in zip(route.tabled, route.counts[len(route.batched) :], strict=True):
        shift, values = Shift(system.shock, nodes[k], request.floor), along_rows(layout, points)
        means = sum(system.coefs[k, j] * values[j] for j in frame.axes[k].parents)
        means = jnp.broadcast_to(jnp.where(valid, means, jnp.nan), frame.rows(k))
        shifted.append((shift, layout.place(means, len(means) > 1)))
        entries = jax.vmap(partial(pose_shifted, moments, shift))(table.table_means(points[k], size))
        parts.append(lax.stop_gradient(entries))

    shell = assemble(frame, system, points, {}, valid, "maxent", request.process.names, moments)
    return shell._replace(_matched=None), batch.join(parts, route.padded) if parts else None, shifted


@program("solving the rows", static=1, work=heavy)
def _solve_blocks(route: Route, request: Request) -> dict[int, Row]:
    placed, (moments, nearest) = _place(route, request), route.aims

    def solve(problem: Problem) -> Row:
        return match_powers(problem, nearest=nearest)._replace(dual=None)

    problem = partial(placed.problem, moments, request.floor)
    return fill(route.frame, placed.system, placed.points, problem, solve, route.blocked)


@program("solving the rows", static=3, work=heavy)
def _solve_tabled(
    layout: Layout, block: int, aims: Aims, shift: Shift, means: Array, duals: Any, start: int
) -> Row:
    """The rows of one axis, from a table whose solutions stand in `duals` from `start` on."""
    points, size, shifted = (
        shift.nodes.points,
        table.table_size(means.size),
        partial(pose_shifted, aims.moments),
    )
    own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), duals)
    entries = table.tabulated(partial(shifted, lax.stop_gradient(shift)), lax.stop_gradient(points), own)

    def local(shift: Shift, entries: Array, means: Array) -> Row:
        # Blocks divide the rows evenly, so that the factor is written in place and never copied.
        blocks = means.reshape(-1, divisor(means.size, block / len(points)))
        rows = table.match_shifted(aims.nearest, shifted, shift, shift.nodes.points, entries, blocks)
        return jax.tree.map(lambda x: x.reshape(means.shape + x.shape[2:]), rows)

    sharded = len(means) > 1
    return layout.on_each_device(local, (False, False, sharded), sharded)(shift, entries, means)


class _Solved(NamedTuple):
    """The rows of the batch, and those of every other axis."""

    few: Row | None
    many: dict[int, Row]

    def by_axis(self, route: Route) -> dict[int, Row]:
        """The rows of each free axis, with the factor's dimensions."""

        def own(k: int, count: int) -> Row:
            dims, start, size = route.frame.rows(k), route.start(k), route.frame.layout.shape[k]
            p, errors, _ = self.few  # type: ignore[misc]
            rows = slice(start, start + count)
            return Row(p[rows, :size].reshape(*dims, size), tuple(x[rows].reshape(dims) for x in errors))

        return self.many | {k: own(k, count) for k, count in zip(route.batched, route.counts, strict=False)}


def _misses(frame: Frame, rows: dict[int, Row], k: int) -> list[Array]:
    """An axis's absolute errors by current state, averaged over the next value that it is given."""
    errors = [jnp.abs(error) for error in rows[k].errors]
    for g in frame.axes[k].given:
        errors = [(lax.stop_gradient(rows[g].p) * error).sum(-1) for error in errors]
    return errors


@program("assembling the chain", static=1, work=_work)
def _assemble(route: Route, solved: _Solved) -> tuple[dict[int, Array], Array, Array]:
    """The factors of the batch, `matched`, and its least entry."""
    frame, layout, rows, moments = route.frame, route.frame.layout, solved.by_axis(route), route.aims.moments
    errors = [_misses(frame, rows, k) for k in frame.free]
    matched = reduce(jnp.minimum, (count_matched(each, range(1, moments + 1)) for each in errors))
    matched = layout.place(jnp.broadcast_to(matched, layout.rows).reshape(-1), True)
    return {k: rows[k].p for k in route.batched}, matched, matched.min()


@program("weighing the rows that fell short", static=1, work=_work)
def _measure(route: Route, request: Request, solved: _Solved, chain: Chain) -> Array:
    frame, rows, (system, nodes, points, _) = route.frame, solved.by_axis(route), _place(route, request)
    log_weights = over_states(frame.layout, points, system.log_weight)
    if log_weights is not None:
        cells = [nodes[k].log_weights if k in nodes else jnp.zeros_like(x) for k, x in enumerate(points)]
        log_weights += over_states(frame.layout, cells, sum)
    errors = [_misses(frame, rows, k) for k in frame.free]
    return review.measure(chain, log_weights, [(x[0], x[1] if x[1:] else 0 * x[0]) for x in errors])
