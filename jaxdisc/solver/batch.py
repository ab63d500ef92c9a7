"""Solve many rows at once, in either of two ways.

`solve` takes any rows. The host does the closed-form steps itself, and pads the rows to blocks of a few fixed shapes
for Newton's method. So that iteration is all that is compiled, whatever process and grid the rows come from.

`match_shifted` takes the many rows of a large chain that differ only in their mean. The multipliers are smooth in the
mean, so interpolating them from a table of solved rows leaves most rows one Newton step from the solution. The rest,
which lie near or past the edge of what is feasible, are gathered and given the full iteration.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.linalg import read
from jaxdisc.base.loops import member
from jaxdisc.base.programs import divide_up, in_blocks
from jaxdisc.solver.algebra import Vector, inner
from jaxdisc.solver.match import (
    Problem,
    Row,
    Solution,
    against_true_variance,
    match_powers,
    power_features,
    tilt,
    with_implicit_derivative,
)
from jaxdisc.solver.newton import Iterate, polish

# --- Any rows ---

# A block from the host has this many nodes, or that times a power of four.
_NARROWEST = 32
# How many probabilities it holds on a CPU, where a small block stays in the cache.
_CPU_BLOCK = 2**11
# An accelerator has a small block and a large one. It takes the large one in place of more than `_MOST_SMALL` small.
_SMALL_BLOCK, _LARGE_BLOCK = 2**13, 2**19
_MOST_SMALL = 8


def padded_width(nodes: int) -> int:
    """The width of the narrowest block that holds rows with this many nodes."""
    if nodes <= _NARROWEST:
        return _NARROWEST
    return 4 * padded_width(divide_up(nodes, 4))


def block_rows(count: int, width: int) -> int:
    """The rows in a block, when the host sends `count` rows of this padded width."""
    if not for_accelerator():
        elements = _CPU_BLOCK
    elif count * width <= _MOST_SMALL * _SMALL_BLOCK:
        elements = _SMALL_BLOCK
    else:
        elements = _LARGE_BLOCK
    return max(elements // width, 16)


def _joined(parts: Sequence[Problem]) -> Problem:
    """Join several batches into one, in order, with every row padded to the nodes of the widest."""
    width = max(part.z.shape[1] for part in parts)

    def widened(x: Array) -> Array:
        padding = xp.zeros((len(x), width - x.shape[1]), x.dtype)
        return xp.concatenate([x, padding], 1)

    parts = [part._replace(z=widened(part.z), log_prior=widened(part.log_prior)) for part in parts]
    return Problem(*map(xp.concatenate, zip(*parts, strict=True)))


# Under `jit`, rows of one shape are traced once, however many steps of a build solve some.
_match_row = jax.jit(match_powers, static_argnames="nearest")


def solve_row(nearest: bool, problem: Problem) -> Row:
    """One row, without its dual."""
    return _match_row(problem, nearest=nearest)._replace(dual=None)


def _tilt_row(nearest: bool, _: None, row: tuple[Iterate, Vector, Array]) -> tuple[Array, Array | None]:
    """What the host needs from the iteration on one row. The signature is the one that `in_blocks` calls."""
    solution = tilt(nearest, *row)
    return solution.p, solution.interior


def _tilt_from_host(nearest: bool, start: Iterate, features: Vector, tried: Array) -> Solution:
    """`tilt` for the host's batch of rows, which go to the device in blocks of a fixed shape."""
    nodes, count = start.log_p.shape
    width = padded_width(nodes)
    # Rows whose mean is near an end take three times the steps of the rest, so they share their blocks.
    z = features[0]
    order = xp.argsort(xp.minimum(-z[0], z.max(0)))

    def padded(x: Array, fill: float = 0) -> Array:
        rows = xp.full((count, width), fill, x.dtype)
        rows[:, :nodes] = x.T[order]
        return rows

    start = Iterate(padded(start.log_p, -xp.inf), member(start.multipliers, order))
    rows = (start, tuple(map(padded, features)), tried[order])
    found = in_blocks(_tilt_row, (nearest,), None, rows, block_rows(count, width))
    places = xp.argsort(order)
    p, interior = jax.tree.map(lambda x: x[places, :nodes].T, found)
    # The rest of a solution serves only its derivative, which the host never takes.
    return Solution(p, multipliers=(), active=(), ridge=(), tilted=xp.ones((), p.dtype), interior=interior)


def solve(nearest: bool, parts: Sequence[Problem]) -> Row:
    """The rows of several batches, in order.

    When traced, their `dual` holds the multipliers, `(rows, moments)`, which are NaN where a row fell short.
    """
    problems = _joined(parts)
    if xp.on_host:
        columns = Problem(*(xp.ascontiguousarray(x.T) for x in problems))
        p, errors, _ = match_powers(columns, nearest=nearest, tilt=_tilt_from_host)
        return Row(xp.ascontiguousarray(p.T), errors)
    p, errors, dual = jax.vmap(partial(_match_row, nearest=nearest))(problems)
    # A row fell short if it gave up its last moment, or was found in closed form.
    solved = dual.active[-1] * dual.tilted > 0
    multipliers = jnp.where(solved[:, None], jnp.stack(dual.multipliers, 1), jnp.nan)
    return Row(p, errors, multipliers)


# --- Rows that differ only in their mean ---

# A table pays from this many rows on. With one, the first call for a small sharded chain takes over twice as long.
FEWEST_ROWS = 512
# How many entries of the table a row's start is interpolated from.
_STENCIL = 6
# A block's hard rows are solved in chunks. A chunk has at least `_FEWEST_HARD` rows, and at least one row for every
# `_HARD_SHARE` in the block.
_FEWEST_HARD = 64
_HARD_SHARE = 64
# The first pass goes over a block in this many strips, which stay in the nearest cache.
_STRIPS = 32

# A function that gives the problem of the row with a given mean.
Pose = Callable[[Array], Problem]


def table_size(rows: int) -> int:
    """How many entries the table has for this many rows: 128 for every 4,096 rows, from 128 up to 1,024."""
    return min(max(rows // 4096, 1), 8) * 128


def table_means(points: Array, size: int) -> Array:
    """The means to tabulate: the middles of even cells between the grid's ends."""
    shares = (jnp.arange(size, dtype=points.dtype) + 0.5) / size
    return points[0] + (points[-1] - points[0]) * shares


def _tabulated(pose: Pose, points: Array, multipliers: Array) -> Array:
    """The table, of shape `(entries, 1 + moments)`: the log of each row's normalizer, and then its multipliers."""
    z, log_prior, targets, *_ = jax.vmap(pose)(table_means(points, len(multipliers)))
    features = jax.vmap(power_features)(z, targets)
    exponent = log_prior + inner(multipliers.T[:, :, None], features)
    log_normalizer = jax.nn.logsumexp(exponent, 1, keepdims=True)
    return jnp.concatenate([log_normalizer, multipliers], 1)


def _interpolate(table: Array, position: Array) -> list[Array]:
    """Each column of the table at positions that are counted in entries, by the polynomial through the nearest ones."""
    # The stencil starts at the entry `first`, and the position is `t` entries past that.
    first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), 0, len(table) - _STENCIL)
    t = position - first
    first = lax.optimization_barrier(jnp.nan_to_num(first).astype(jnp.int32))

    def newton_form(column: Array) -> Array:
        """Newton's forward-difference formula, by Horner's rule."""
        differences = [column]
        for _ in range(_STENCIL - 1):
            differences.append(jnp.diff(differences[-1]))
        terms = lax.optimization_barrier([x / math.factorial(k) for k, x in enumerate(differences)])
        total = read(terms[-1], first)
        for k in reversed(range(_STENCIL - 1)):
            total = read(terms[k], first) + (t - k) * total
        return total

    # The normalizer only has to keep the weights near one, so the nearest entry will do.
    nearest_entry = (position + 0.5).astype(jnp.int32)
    log_normalizer = table[:, 0].at[nearest_entry].get(mode="clip")
    multipliers = [newton_form(column) for column in table[:, 1:].T]
    return [log_normalizer, *multipliers]


def _first_pass(pose: Pose, points: Array, table: Array, means: Array) -> tuple[Array, Vector, Array]:
    """The rows after a step or two from the table, their multipliers, and a flag for each row that is solved."""
    # `polish` wants the rows on the last axis. They all have the same targets and size.
    axes = Problem(z=1, log_prior=1, targets=None, size=None, share=0)  # type: ignore[arg-type]
    z, log_prior, targets, *_ = jax.vmap(pose, out_axes=axes)(means)
    features = power_features(z, targets)

    entries_per_unit = len(table) / (points[-1] - points[0])
    position = (means - points[0]) * entries_per_unit - 0.5
    log_normalizer, *start = (x[None] for x in lax.optimization_barrier(_interpolate(table, position)))

    def step(state: tuple) -> tuple:
        steps, _, multipliers, _ = state
        log_p = log_prior + (inner(multipliers, features) - log_normalizer)
        p, change, solved = polish(log_p, features)
        return steps + 1, p, tuple(map(add, multipliers, change)), solved

    def goes_on(state: tuple) -> Array:
        # Where the table is too coarse for one step, a second for all costs less than the full iteration for a few.
        # It cannot help a row that has no start, because the table fell short near its mean.
        steps, _, multipliers, solved = state
        has_start = jnp.isfinite(multipliers[0][0])
        nearly_solved = (~solved & has_start).sum(dtype=jnp.int32)
        return (steps == 0) | ((steps == 1) & (nearly_solved > len(means) // 24))

    # The first step overwrites the rows, for which `z` only gives the shape.
    none_solved = means < means
    _, p, multipliers, solved = loops.while_loop(goes_on, step, (jnp.int32(0), z, tuple(start), none_solved))
    return p.T, tuple(x[0] for x in multipliers), solved


def _merge_leading_axes(tree: object) -> Any:
    """The pytree with the first two axes of each array made into one."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tree)


def _solve_block(nearest: bool, pose: Pose, points: Array, table: Array, means: Array) -> Row:
    """The rows of one block, whose means have the shape `(strips, rows)`."""
    by_strip = lax.map(partial(_first_pass, pose, points, table), means)
    p, multipliers, solved = _merge_leading_axes(by_strip)
    means = _merge_leading_axes(means)

    # Every row is first recorded as if it were solved, with all moments active and no error.
    moments = len(multipliers)
    zeros = jnp.full(len(means), 0, p.dtype)
    ones = jnp.full(len(means), 1, p.dtype)
    dual = Solution(None, multipliers, active=(ones,) * moments, ridge=(), tilted=ones)  # type: ignore[arg-type]
    errors = against_true_variance((zeros,) * moments, jax.vmap(pose)(means).share)

    # The hard rows are then replaced, a chunk at a time. `ranks` counts the hard rows up to each row.
    chunk = max(_FEWEST_HARD, len(means) // _HARD_SHARE)
    ranks = jnp.cumsum(~solved, dtype=jnp.int32)

    def mend(number: Array, rows: Row) -> Row:
        wanted_ranks = number * chunk + jnp.arange(1, chunk + 1, dtype=jnp.int32)
        # Past the last hard row the index is out of range, and nothing is written.
        index = jnp.searchsorted(ranks, wanted_ranks)
        hard_means = means.at[index].get(mode="fill", fill_value=jnp.nan)
        found = jax.vmap(lambda mean: _match_row(pose(mean), nearest=nearest))(hard_means)
        return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), rows, found)

    chunks = (ranks[-1] + chunk - 1) // chunk
    return loops.fori_loop(0, chunks, mend, Row(p, errors, dual))


def _known(_: Array, __: object, row: Solution) -> Solution:
    """The `search` of `with_implicit_derivative` for a row that is already solved, and is passed as the hint."""
    return row


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(pose: Callable[[Any, Array], Problem], shared: object, means: Array, rows: Row) -> Array:
    """The probabilities of solved rows, with their implicit derivative in `shared` and `means`."""
    return rows.p


@_with_derivative.defjvp
def _with_derivative_jvp(pose: Callable[[Any, Array], Problem], primals: tuple, tangents: tuple) -> tuple:
    shared, means, rows = primals
    d_shared, d_means, _ = tangents

    def implicit(shared: object, means: Array) -> Array:
        def one(mean: Array, row: Row) -> Array:
            z, log_prior, targets, *_ = pose(shared, mean)
            solved = row.dual._replace(p=row.p)
            return with_implicit_derivative(_known, log_prior, power_features(z, targets), solved).p

        return lax.map(lambda block: jax.vmap(one)(*block), (means, rows))

    return jax.jvp(implicit, (shared, means), (d_shared, d_means))


def match_shifted(
    nearest: bool,
    block: int,
    pose: Callable[[Any, Array], Problem],
    shared: object,
    dual: Array,
    means: Array,
) -> Row:
    """The rows `pose(shared, mean)` for a vector of means and up to two moments, followed by some padding.

    Args:
        nearest: As in `match_powers`.
        block: About how many rows to work on at once.
        pose: Takes `shared` and a mean, and gives the problem of that row.
        shared: What all rows have in common, such as the nodes.
        dual: The multipliers at `table_means`, and NaN where a row fell short.
        means: The conditional mean of each row.
    """
    # The means are padded to the shape (blocks, strips, strip_length).
    blocks = divide_up(len(means), block)
    rows_per_block = divide_up(len(means), blocks)
    strips = divide_up(rows_per_block, max(block // _STRIPS, 1))
    strip_length = divide_up(len(means), blocks * strips)
    if strip_length % 2 == 0:
        # An odd length keeps the nodes of a row out of each other's cache lines.
        strip_length += 1
    shape = (blocks, strips, strip_length)
    means = jnp.pad(means, (0, math.prod(shape) - len(means)), mode="edge").reshape(shape)

    # The search is not differentiated. The derivative is attached to its result afterwards.
    fixed_pose = partial(pose, lax.stop_gradient(shared))
    points = fixed_pose(jnp.zeros((), means.dtype)).z
    table = _tabulated(fixed_pose, points, dual)
    rows = lax.map(partial(_solve_block, nearest, fixed_pose, points, table), lax.stop_gradient(means))
    p = _with_derivative(pose, shared, means.reshape(blocks, -1), rows)
    return _merge_leading_axes(Row(p, rows.errors))
