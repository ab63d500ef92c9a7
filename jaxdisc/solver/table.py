"""Solve many rows that differ only in their mean, starting each from a table of solved ones.

The multipliers are smooth in the mean, so interpolating them leaves most rows one Newton step from the solution. The
rest, which lie near or past the edge of what is feasible, are gathered and given the full iteration.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.solver.algebra import inner
from jaxdisc.solver.implicit import settle
from jaxdisc.solver.ladder import Settled
from jaxdisc.solver.match import Problem, Row, match_powers, power_features
from jaxdisc.solver.newton import polish

# How many entries of the table a row's start is interpolated from.
_STENCIL = 6
# How many of a block's hard rows are solved at a time, at least and as a share of the block.
_FEWEST_HARD, _HARD_SHARE = 64, 1 / 48

Pose = Callable[[Array], Problem]


def table_size(rows: int) -> int:
    """How many entries pay for this many rows."""
    return min(max(rows // 2048, 1), 4) * 128


def table_means(points: Array, size: int) -> Array:
    """The means to tabulate: the middles of even cells between the grid's ends."""
    return points[0] + (points[-1] - points[0]) * ((jnp.arange(size, dtype=points.dtype) + 0.5) / size)


def tabulated(pose: Pose, points: Array, dual: Settled) -> Array:
    """`(entries, 1 + moments)`: the log of each row's normalizer, then its multipliers. NaN where it fell short."""
    z, log_prior, targets, _ = jax.vmap(pose)(table_means(points, len(dual.tilted)))
    multipliers = [x[:, None] for x in dual.multipliers]
    exponent = log_prior + inner(multipliers, jax.vmap(power_features)(z, targets))
    entries = jnp.concatenate([jax.nn.logsumexp(exponent, 1, keepdims=True), *multipliers], 1)
    return jnp.where(dual.active[-1][:, None] * dual.tilted[:, None] > 0, entries, jnp.nan)


def _interpolate(table: Array, position: Array) -> list[Array]:
    """Each column at positions counted in entries, by the polynomial through the nearest ones."""
    first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), 0, len(table) - _STENCIL)
    t, first = position - first, lax.optimization_barrier(jnp.nan_to_num(first).astype(jnp.int32))

    def read(values: Array) -> Array:
        return values.at[first].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def newton_form(column: Array) -> Array:
        differences = [column]
        for _ in range(_STENCIL - 1):
            differences.append(jnp.diff(differences[-1]))
        terms = lax.optimization_barrier([x / math.factorial(k) for k, x in enumerate(differences)])
        total = read(terms[-1])
        for k in reversed(range(_STENCIL - 1)):
            total = read(terms[k]) + (t - k) * total
        return total

    # The normalizer only has to keep the weights near one.
    lower = (position + 0.5).astype(jnp.int32)
    return [table[:, 0].at[lower].get(mode="clip"), *map(newton_form, table[:, 1:].T)]


def _search(nearest: bool, pose: Pose, points: Array, table: Array, means: Array) -> Row:
    count = len(means)
    z, log_prior, targets, _ = jax.vmap(pose, out_axes=Problem(1, 1, None, None))(means)  # type: ignore[arg-type]
    features = power_features(z, targets)
    position = (means - points[0]) * (len(table) / (points[-1] - points[0])) - 0.5
    level, *start = (x[None] for x in lax.optimization_barrier(_interpolate(table, position)))
    p, change, solved = polish(log_prior + (inner(start, features) - level), features)
    zeros, ones = (jnp.full(count, x, p.dtype) for x in (0, 1))
    multipliers = tuple((a + b)[0] for a, b in zip(start, change, strict=True))
    dual = Settled(None, multipliers, (ones,) * len(start), (), ones)  # type: ignore[arg-type]

    chunk = max(_FEWEST_HARD, int(count * _HARD_SHARE))
    ranks = jnp.cumsum(~solved, dtype=jnp.int32)

    def mend(number: Array, rows: Row) -> Row:
        # Past the last hard row the index is out of range, and nothing is written.
        index = jnp.searchsorted(ranks, number * chunk + jnp.arange(1, chunk + 1, dtype=jnp.int32))
        found = jax.vmap(lambda mean: match_powers(pose(mean), nearest=nearest))(
            means.at[index].get(mode="fill", fill_value=jnp.inf)
        )
        return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), rows, found)

    return lax.fori_loop(0, (ranks[-1] + chunk - 1) // chunk, mend, Row(p.T, (zeros,) * len(start), dual))


def _known(_: Array, __: Any, row: Settled) -> Settled:
    return row


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(pose: Callable[[Any, Array], Problem], shared: Any, means: Array, rows: Row) -> Array:
    return rows.p


@_with_derivative.defjvp
def _with_derivative_jvp(pose: Callable[[Any, Array], Problem], primals: tuple, tangents: tuple) -> tuple:
    def implicit(shared: Any, means: Array) -> Array:
        def one(mean: Array, row: Row) -> Array:
            z, log_prior, targets, _ = pose(shared, mean)
            return settle(_known, log_prior, power_features(z, targets), row.dual._replace(p=row.p)).p

        return lax.map(lambda block: jax.vmap(one)(*block), (means, primals[2]))

    return jax.jvp(implicit, primals[:2], tangents[:2])


def match_shifted(
    nearest: bool,
    pose: Callable[[Any, Array], Problem],
    shared: Any,
    points: Array,
    table: Array,
    means: Array,
) -> Row:
    """The rows `pose(shared, mean)` for means of shape `(blocks, rows)`, with at most two moments, on the nodes `points`."""
    fixed, points, table, blocks = lax.stop_gradient((shared, points, table, means))
    rows = lax.map(partial(_search, nearest, partial(pose, fixed), points, table), blocks)

    return Row(_with_derivative(pose, shared, means, rows), rows.errors)
