"""Solve a batch of rows. From the host they go to one compiled program, whatever process and grid they come from."""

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
from jaxdisc.base.programs import in_blocks
from jaxdisc.solver.algebra import Vector, inner
from jaxdisc.solver.match import (
    Problem,
    Row,
    Solution,
    against_true_variance,
    match_powers,
    power_features,
    with_implicit_derivative,
)
from jaxdisc.solver.newton import polish

# --- Solve a batch of rows. From the host they go to one compiled program, whatever process and grid they come from.


# A block from the host has this many nodes, or that times a power of four.
_NARROWEST = 32
# How many probabilities it holds on a CPU, where a small block stays in the cache, and on an accelerator.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**11, 2**19


def padded_width(nodes: int) -> int:
    """The nodes of a block that holds rows with this many."""
    return _NARROWEST if nodes <= _NARROWEST else 4 * padded_width(-(-nodes // 4))


def _joined(parts: Sequence[Problem], width: int) -> Problem:
    """One batch with this many nodes from several, in order."""

    def widened(x: Array) -> Array:
        return xp.concatenate([x, xp.zeros((len(x), width - x.shape[1]), x.dtype)], 1)

    parts = [part._replace(z=widened(part.z), log_prior=widened(part.log_prior)) for part in parts]
    return Problem(*map(xp.concatenate, zip(*parts, strict=True)))


def solve_row(nearest: bool, _: None, problem: Problem) -> Row:
    """One row, without its dual."""
    return match_powers(problem, nearest=nearest)._replace(dual=None)


def solve(nearest: bool, parts: Sequence[Problem]) -> Row:
    """The rows of several batches, in order.

    When traced, their `dual` holds the multipliers, `(rows, moments)`, which are NaN where a row fell short.
    """
    width = max(part.z.shape[1] for part in parts)
    if xp.on_host:
        width = padded_width(width)
        size = max((_ACCELERATOR_BLOCK if for_accelerator() else _CPU_BLOCK) // width, 16)
        problems = _joined(parts, width)
        if len(problems.z) <= size:
            return in_blocks(solve_row, (nearest,), None, problems, size)
        # Rows whose mean is near an end take three times the steps of the rest, so they share their blocks.
        order = xp.argsort(xp.minimum(-problems.z[:, 0], problems.z.max(1)))
        return member(
            in_blocks(solve_row, (nearest,), None, member(problems, order), size), xp.argsort(order)
        )
    p, errors, dual = jax.vmap(lambda problem: match_powers(problem, nearest=nearest))(_joined(parts, width))
    solved = dual.active[-1] * dual.tilted > 0
    return Row(p, errors, jnp.where(solved[:, None], jnp.stack(dual.multipliers, 1), jnp.nan))


# --- Solve many rows that differ only in their mean, starting each from a table of solved ones.
#
# The multipliers are smooth in the mean, so interpolating them leaves most rows one Newton step from the solution.
# The
# rest, which lie near or past the edge of what is feasible, are gathered and given the full iteration.


# A table pays from this many rows on. With one, the first call for a small sharded chain takes over twice as long.
FEWEST_ROWS = 512
# How many entries of the table a row's start is interpolated from.
_STENCIL = 6
# How many of a block's hard rows are solved at a time, at least and as one in so many.
_FEWEST_HARD, _HARD_SHARE = 64, 64
# The first pass goes over a block in this many strips, which stay in the nearest cache.
_STRIPS = 32

Pose = Callable[[Array], Problem]


def table_size(rows: int) -> int:
    """How many entries pay for this many rows."""
    return min(max(rows // 4096, 1), 8) * 128


def table_means(points: Array, size: int) -> Array:
    """The means to tabulate: the middles of even cells between the grid's ends."""
    return points[0] + (points[-1] - points[0]) * ((jnp.arange(size, dtype=points.dtype) + 0.5) / size)


def _tabulated(pose: Pose, points: Array, multipliers: Array) -> Array:
    """`(entries, 1 + moments)`: the log of each row's normalizer, then its multipliers."""
    z, log_prior, targets, *_ = jax.vmap(pose)(table_means(points, len(multipliers)))
    exponent = log_prior + inner(multipliers.T[:, :, None], jax.vmap(power_features)(z, targets))
    return jnp.concatenate([jax.nn.logsumexp(exponent, 1, keepdims=True), multipliers], 1)


def _interpolate(table: Array, position: Array) -> list[Array]:
    """Each column at positions counted in entries, by the polynomial through the nearest ones."""
    first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), 0, len(table) - _STENCIL)
    t, first = position - first, lax.optimization_barrier(jnp.nan_to_num(first).astype(jnp.int32))

    def newton_form(column: Array) -> Array:
        differences = [column]
        for _ in range(_STENCIL - 1):
            differences.append(jnp.diff(differences[-1]))
        terms = lax.optimization_barrier([x / math.factorial(k) for k, x in enumerate(differences)])
        total = read(terms[-1], first)
        for k in reversed(range(_STENCIL - 1)):
            total = read(terms[k], first) + (t - k) * total
        return total

    # The normalizer only has to keep the weights near one.
    lower = (position + 0.5).astype(jnp.int32)
    return [table[:, 0].at[lower].get(mode="clip"), *map(newton_form, table[:, 1:].T)]


def _first_pass(pose: Pose, points: Array, table: Array, means: Array) -> tuple[Array, Vector, Array]:
    """The rows after a step or two from the table, their multipliers, and which of them that solved."""
    z, log_prior, targets, *_ = jax.vmap(pose, out_axes=Problem(1, 1, None, None, 0))(means)  # type: ignore[arg-type]
    features = power_features(z, targets)
    position = (means - points[0]) * (len(table) / (points[-1] - points[0])) - 0.5
    level, *start = (x[None] for x in lax.optimization_barrier(_interpolate(table, position)))

    def step(state: tuple) -> tuple:
        steps, _, multipliers, _ = state
        p, change, solved = polish(log_prior + (inner(multipliers, features) - level), features)
        return steps + 1, p, tuple(map(add, multipliers, change)), solved

    # Where the table is too coarse for one step, a second for all costs less than the full iteration for a few.
    def goes_on(state: tuple) -> Array:
        steps, _, multipliers, solved = state
        near = (~solved & jnp.isfinite(multipliers[0][0])).sum(dtype=jnp.int32)
        return (steps == 0) | ((steps == 1) & (near > len(means) // 24))

    _, p, multipliers, solved = loops.while_loop(
        goes_on, step, (jnp.int32(0), z, tuple(start), means < means)
    )
    return p.T, tuple(x[0] for x in multipliers), solved


def _search(nearest: bool, pose: Pose, points: Array, table: Array, means: Array) -> Row:
    """The rows of one block, whose means have the shape `(strips, rows)`."""
    first = lax.map(partial(_first_pass, pose, points, table), means)
    (p, multipliers, solved), means = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (first, means))
    zeros, ones = (jnp.full(len(means), x, p.dtype) for x in (0, 1))
    dual = Solution(None, multipliers, (ones,) * len(multipliers), (), ones)  # type: ignore[arg-type]
    chunk, ranks = max(_FEWEST_HARD, len(means) // _HARD_SHARE), jnp.cumsum(~solved, dtype=jnp.int32)

    def mend(number: Array, rows: Row) -> Row:
        # Past the last hard row the index is out of range, and nothing is written.
        index = jnp.searchsorted(ranks, number * chunk + jnp.arange(1, chunk + 1, dtype=jnp.int32))
        hard = means.at[index].get(mode="fill", fill_value=jnp.nan)
        found = jax.vmap(lambda mean: match_powers(pose(mean), nearest=nearest))(hard)
        return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), rows, found)

    errors = against_true_variance((zeros,) * len(multipliers), jax.vmap(pose)(means).share)
    return loops.fori_loop(0, (ranks[-1] + chunk - 1) // chunk, mend, Row(p, errors, dual))


def _known(_: Array, __: Any, row: Solution) -> Solution:
    return row


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(pose: Callable[[Any, Array], Problem], shared: Any, means: Array, rows: Row) -> Array:
    return rows.p


@_with_derivative.defjvp
def _with_derivative_jvp(pose: Callable[[Any, Array], Problem], primals: tuple, tangents: tuple) -> tuple:
    def implicit(shared: Any, means: Array) -> Array:
        def one(mean: Array, row: Row) -> Array:
            z, log_prior, targets, *_ = pose(shared, mean)
            solved = row.dual._replace(p=row.p)
            return with_implicit_derivative(_known, log_prior, power_features(z, targets), solved).p

        return lax.map(lambda block: jax.vmap(one)(*block), (means, primals[2]))

    return jax.jvp(implicit, primals[:2], tangents[:2])


def match_shifted(
    nearest: bool, block: int, pose: Callable[[Any, Array], Problem], shared: Any, dual: Array, means: Array
) -> Row:
    """The rows `pose(shared, mean)` for a vector of means and up to two moments, followed by some padding.

    Args:
        nearest: As in `match_powers`.
        block: About how many rows to work on at once.
        pose: Gives the problem of a mean.
        shared: Whatever else it needs.
        dual: The multipliers at `table_means`, and NaN where a row fell short.
        means: The means.
    """
    blocks = -(-len(means) // block)
    strips = -(-len(means) // blocks // max(block // _STRIPS, 1))
    # An odd length keeps the nodes of a row out of each other's cache lines.
    shape = (blocks, strips, -(-len(means) // (blocks * strips)) | 1)
    means = jnp.pad(means, (0, math.prod(shape) - len(means)), mode="edge").reshape(shape)
    fixed = partial(pose, lax.stop_gradient(shared))
    points = fixed(jnp.zeros((), means.dtype)).z
    rows = lax.map(
        partial(_search, nearest, fixed, points, _tabulated(fixed, points, dual)), lax.stop_gradient(means)
    )
    p = _with_derivative(pose, shared, means.reshape(blocks, -1), rows)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), Row(p, rows.errors))
