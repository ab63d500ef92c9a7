"""The solver's two entry points. Each takes one row; callers batch rows with `vmap`."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import mul
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, epsilon, read
from jaxdisc.solver.algebra import Vector, inner, maxima, sums
from jaxdisc.solver.newton import CONVERGED, Iterate, from_prior, minimize, three_point

# --- What a mean and a variance can be on given nodes, in closed form.
#
# Nodes `z` are sorted and in shock units, so the targets are a mean of zero and a variance of one. With
# `a <= 0 < b` the nodes around the mean, the variance can be anything between `-a b` and
# `-lowest * highest`, and at either bound the row has just those two points.


# How far inside the boundary a row that falls back stays.
SLIVER = 1e-10


class Bracket(NamedTuple):
    """The ends of a row's support and its nodes on either side of the mean, as indices and as values."""

    indices: tuple[Array, ...]
    lowest: Array
    below: Array
    above: Array
    highest: Array

    def level(self) -> Array:
        """How many of the mean and the variance a positive row can match."""
        slack = 16 * epsilon(self.lowest)
        mean = (self.lowest < 0) & (self.highest > 0)
        variance = (-self.below * self.above < 1 - slack) & (-self.lowest * self.highest > 1 + slack)
        return jnp.where(mean, jnp.where(variance, 2, 1), 0).astype(jnp.int32)

    def middle(self) -> Array:
        """The index of the node nearest to the mean, among those that have two neighbours."""
        first, below, above, last = self.indices
        return lax.clamp(first + 1, lax.select(self.above < -self.below, above, below), last - 1)


def bracket(z: Array, support: Array) -> Bracket:
    """Bracket the mean. A mean beyond the support gets the nearest end for both neighbours."""
    index = jnp.arange(len(z), dtype=jnp.int32)
    sides = ((support, -index), (support & (z <= 0), index), (support & (z > 0), -index), (support, index))
    first, below, above, last = maxima([jnp.where(mask, x, -len(z)) for mask, x in sides], -len(z))
    indices = (-first, lax.max(below, -first), lax.min(-above, last), last)
    return Bracket(indices, *read(z, jnp.stack(indices)))


def nearest_row(z: Array, support: Array, ends: Bracket, size: Array) -> Array:
    """The row with the nearest attainable mean and, given that, the nearest attainable variance.

    A sliver of mass is spread over the support among the `size` nodes, which keeps the chain irreducible.
    """
    inside = (ends.lowest < 0) & (ends.highest > 0)
    too_narrow = inside & (-ends.lowest * ends.highest - 1 < 1 + ends.below * ends.above)
    first, below, above, last = ends.indices
    left, low = jnp.where(too_narrow, first, below), jnp.where(too_narrow, ends.lowest, ends.below)
    right, high = jnp.where(too_narrow, last, above), jnp.where(too_narrow, ends.highest, ends.above)
    sliver = jnp.where(support, SLIVER / size.astype(z.dtype), 0)
    spent, moved = sums([sliver, sliver * z])
    upper = jnp.clip((-moved - (1 - spent) * low) / jnp.where(right > left, high - low, 1), 0, 1 - spent)
    index = jnp.arange(len(z), dtype=jnp.int32)
    return jnp.where(index == left, 1 - spent - upper, 0) + jnp.where(index == right, upper, 0) + sliver


# --- Match as many leading moments of one row as can be matched, then fall back.


class Solution(NamedTuple):
    """A row, with the dual problem that it solves.

    `active`, in ones and zeros, and `ridge` are as in `minimize`. `tilted` is zero for a row that was found in
    closed form, and so does not move with the prior. `interior` is the row before any nearest-value step.
    """

    p: Array
    multipliers: Vector
    active: Vector
    ridge: Vector
    tilted: Array
    interior: Array | None = None


def match_orders(
    start: Iterate, features: Vector, orders: tuple[int, ...], top: Array, nearest: bool
) -> Solution:
    """Try the moments of orders 1 to `top`, then one order fewer, until Newton's method converges.

    With `nearest`, the first order that was given up then comes back under a steep quadratic
    penalty, which takes it to its closest attainable value and keeps the lower orders exact.
    """
    dtype, one = start.log_p.dtype, jnp.ones((), start.log_p.dtype)
    penalty = jnp.asarray(by_precision(start.log_p, 1e-6, 1e-3), dtype)

    def attempt(state: tuple[Array, Array, Array, Iterate, Solution]) -> tuple:
        _, level, penalized, base, best = state
        ridge = tuple(jnp.where(penalized & (order == level), penalty, 0) for order in orders)
        active = tuple((order <= level).astype(dtype) for order in orders)
        result = minimize(base, features, active, ridge)
        solved = (result.status == CONVERGED) | (level == 0)
        interior = jnp.where(penalized, cast(Array, best.interior), result.p)
        found = Solution(result.p, result.iterate.multipliers, active, ridge, one, interior)
        base, best = jax.tree.map(
            lambda new, old: jnp.where(solved, new, old), (result.iterate, found), (base, best)
        )
        climb = solved & ~penalized & (level < top) & nearest
        return (solved | penalized) & ~climb, jnp.where(climb, level + 1, level - 1), climb, base, best

    blank = jnp.zeros_like(start.log_p)
    nothing = Solution(blank, start.multipliers, start.multipliers, start.multipliers, one, blank)
    first = (jnp.asarray(False), top, jnp.asarray(False), start, nothing)
    return loops.while_loop(lambda state: ~state[0], attempt, first)[-1]


# --- The solution of the dual as a differentiable function of the prior and the features.
#
# The rule is forward-mode and is written in terms of the solution itself, so JAX derives reverse mode
# and higher derivatives from it, and nothing is kept from the iterations.


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_implicit_derivative(
    search: Callable[..., Solution], log_prior: Array, features: Vector, hints: Any
) -> Solution:
    """`search(log_prior, features, hints)`, with the derivative of the problem that it ends on.

    `hints` may steer the search, but must not change the solution of that problem.
    """
    return search(log_prior, features, hints)


class _Move(NamedTuple):
    """A change in the log probabilities, and the change in the leading multipliers behind it."""

    log_p: Array
    multipliers: Vector

    def less(self, share: Array, other: "_Move") -> "_Move":
        count = len(other.multipliers)
        leading = (a - share * b for a, b in zip(self.multipliers[:count], other.multipliers, strict=True))
        return _Move(self.log_p - share * other.log_p, (*leading, *self.multipliers[count:]))


def _centre(p: Array, x: Array) -> Array:
    return x - (p * x).sum()


def _curvature(p: Array, ridge: Vector, move: _Move, along: _Move) -> Array:
    """The dual's Hessian between two centred moves. `along` may have fewer multipliers."""
    return (p * move.log_p * along.log_p).sum() + sum(
        map(mul, map(mul, ridge, move.multipliers), along.multipliers)
    )


def _conjugate(p: Array, ridge: Vector, features: list[Array]) -> list[tuple[_Move, Array]]:
    """Moves in which the Hessian is diagonal, each with its curvature, by Gram-Schmidt on the features.

    A row at its nearest value has one curvature near `ridge` and multipliers near its inverse. Forming the
    Hessian would square that conditioning, and second derivatives would then have no correct digit.
    """
    basis: list[tuple[_Move, Array]] = []
    zero, noise = jnp.zeros((), p.dtype), 4 * epsilon(p)
    for feature in features:
        move = _Move(_centre(p, feature), (*[zero] * len(basis), zero + 1))
        floor = noise * (_curvature(p, ridge, move, move) + noise)
        for along, size in basis:
            move = move.less(_curvature(p, ridge, move, along) / size, along)
        move = move._replace(log_p=_centre(p, move.log_p)) if basis else move
        basis.append((move, jnp.maximum(_curvature(p, ridge, move, move), floor)))
    return basis


@with_implicit_derivative.defjvp
def _implicit_jvp(
    search: Callable[..., Solution], primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    """The implicit function theorem on the first-order conditions of the dual, over the moments that are active."""
    log_prior, features, hints = primals
    row = with_implicit_derivative(search, log_prior, features, hints)
    p, reached = row.p, row.p > 0

    def used(arrays: Vector) -> list[Array]:
        return [jnp.where((flag > 0) & reached, x, 0) for flag, x in zip(row.active, arrays, strict=True)]

    # Differentiate E_p[T] + ridge * lambda = 0, where d log p is the centred change of the exponent.
    ridge = tuple(1 - flag + (row.ridge[k] if row.ridge else 0) for k, flag in enumerate(row.active))
    basis, d_features = _conjugate(p, ridge, used(features)), used(tangents[1])
    drift = [(p * dx).sum() for dx in d_features]
    push = jnp.where(reached & (row.tilted > 0), tangents[0], 0) + inner(row.multipliers, d_features)
    move = _Move(push, tuple(map(jnp.zeros_like, drift)))
    # With a penalty, terms as large as the multipliers cancel, and a second pass removes their rounding.
    for _ in range(2 if row.ridge else 1):
        move = move._replace(log_p=_centre(p, move.log_p))
        for along, size in basis:
            error = _curvature(p, ridge, move, along) + sum(map(mul, drift, along.multipliers))
            move = move.less(error / size, along)
    return row, Solution(p * move.log_p, move.multipliers, *jax.tree.map(jnp.zeros_like, row[2:]))


# --- The solver's two entry points. Each takes one row; callers batch rows with `vmap`.


class Problem(NamedTuple):
    """One row, in shock units.

    Attributes:
        z: The nodes, in rising order.
        log_prior: The prior at each, up to a constant. Minus infinity rules a node out.
        targets: The first moments, which start with 0 and 1.
        size: How many leading nodes are real. The rest are padding, and get no mass.
        share: The variance that the row aims for, over the true one. `z` is in units of the former, and the row's
            error is against the latter.
    """

    z: Array
    log_prior: Array
    targets: Array
    size: Array
    share: Any = 1.0


class Row(NamedTuple):
    """A solved row.

    Attributes:
        p: The probabilities.
        errors: Each feature's mean under `p`, which should be zero. It has no derivative.
        dual: The problem that the row ended on, and its multipliers, without the probabilities.
    """

    p: Array
    errors: Vector
    dual: Any = None


def _usable(log_prior: Array, problem: Array) -> Array:
    """The prior; a flat one if it is zero on every node; and NaN if the rest of the problem holds NaN."""
    return jnp.where(
        jnp.isnan(problem).any(), jnp.nan, jnp.where((log_prior == -jnp.inf).all(), 0, log_prior)
    )


def _bounded(feature: Array) -> Array:
    """The feature, cut off where its square could overflow."""
    bound = float(jnp.finfo(feature.dtype).max) ** 0.5 / 1e3
    return lax.clamp(jnp.asarray(-bound, feature.dtype), feature, jnp.asarray(bound, feature.dtype))


def count_matched(errors: Sequence[Array], orders: Sequence[int]) -> Array:
    """How many leading orders hold, given each feature's error."""
    tolerance = by_precision(errors[0], 1e-10, 5e-5)
    held = [
        xp.where(abs(e) <= tolerance, orders[-1], order - 1) for e, order in zip(errors, orders, strict=True)
    ]
    return reduce(xp.minimum, held).astype(jnp.int32)


def _judge(row: Solution, features: Vector) -> Row:
    """The row, moved just off the boundary on which a nearest value lies, with its errors."""
    p = row.p if row.interior is None else row.p + SLIVER * lax.stop_gradient(row.interior - row.p)
    errors = sums([lax.stop_gradient(p * feature) for feature in features])
    return Row(p, tuple(errors), lax.stop_gradient(row._replace(p=None, interior=None)))  # type: ignore[arg-type]


def _search_features(
    orders: tuple[int, ...], nearest: bool, log_prior: Array, features: Vector, _: None
) -> Solution:
    return match_orders(from_prior(log_prior, len(orders)), features, orders, jnp.int32(orders[-1]), nearest)


def match_features(log_prior: Array, features: Array, orders: tuple[int, ...], *, nearest: bool) -> Row:
    """The law closest to a prior under which arbitrary features have mean zero.

    Args:
        log_prior: `(n,)`, up to a constant. Minus infinity rules a node out.
        features: `(L, n)`: moment functions less their targets, scaled so that an error of one is large.
        orders: Each feature's order, rising from 1. An order is matched or given up as a whole.
        nearest: Whether the first order that fails gets its closest attainable value, or is dropped.
    """
    bounded = tuple(map(_bounded, features))
    row = with_implicit_derivative(
        partial(_search_features, orders, nearest), _usable(log_prior, features), bounded, None
    )
    return _judge(row, bounded)


def power_features(z: Array, targets: Any) -> Vector:
    """The powers of the nodes, less their targets."""
    # High moments are large, and an odd one can be zero: each is scaled by the even one at or below it.
    return tuple(
        _bounded(gap if k < 2 else gap / jnp.maximum(1, lax.stop_gradient(targets[k - 1 + k % 2]) / 8))
        for k, gap in enumerate(z ** (k + 1) - target for k, target in enumerate(targets))
    )


def _search_powers(nearest: bool, log_prior: Array, features: Vector, size: Array) -> Solution:
    """Solve for the moments that the nodes allow. With `nearest`, a row with no room for two has a closed form."""
    z, count = features[0], len(features)
    orders, support = tuple(range(1, count + 1)), log_prior != -jnp.inf
    ends = bracket(z, support)
    level = jnp.minimum(ends.level(), count)
    feasible = level == min(count, 2)
    tried = jnp.where(feasible, level, 0) if nearest else level
    if count > 1 and len(z) > 2:
        start = three_point(z, log_prior, count, ends.middle(), tried == 2)
    else:
        start = from_prior(log_prior, count)
    if count > 2:
        row = match_orders(start, features, orders, jnp.where(tried == 2, count, tried), nearest)
    else:
        active = tuple((order <= tried).astype(z.dtype) for order in orders)
        result = minimize(start, features, active)
        row = Solution(result.p, result.iterate.multipliers, active, (), jnp.ones((), z.dtype))
    if not nearest:
        return row
    # The nearest row is the solution, from itself as the prior, of the problem that holds the mean alone.
    p = jnp.where(feasible | jnp.isnan(row.p), row.p, nearest_row(z, support, ends, size))
    return row._replace(
        p=p,
        active=((level > 0).astype(z.dtype), *row.active[1:]),
        tilted=feasible.astype(z.dtype),
        interior=None if row.interior is None else jnp.where(feasible, row.interior, p),
    )


@partial(jax.jit, static_argnames="nearest")
def match_powers(problem: Problem, *, nearest: bool) -> Row:
    """The law closest to a prior whose first moments on sorted nodes are the targets.

    The mean and the variance are tested for feasibility in closed form, so a hopeless row costs its batch no
    iterations.
    """
    z, log_prior, targets, size, share = problem
    real = jnp.arange(len(z), dtype=jnp.int32) < size
    log_prior = jnp.where(real, _usable(jnp.where(real, log_prior, -jnp.inf), targets), -jnp.inf)
    features = power_features(z, targets)
    solved = with_implicit_derivative(partial(_search_powers, nearest), log_prior, features, size)
    row = _judge(solved, features)
    return row._replace(errors=against_true_variance(row.errors, lax.stop_gradient(share)))


def against_true_variance(errors: Vector, share: Any) -> Vector:
    """The errors of a row that aimed for this share of the true variance."""
    return tuple(share * x + (share - 1) if k == 1 else x for k, x in enumerate(errors))
