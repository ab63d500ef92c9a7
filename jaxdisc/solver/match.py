"""One row of a transition matrix: the law closest to a prior that has the right moments.

For a prior `q` on the nodes and features `T`, which are moment functions less their targets, the row solves

    minimize  sum_n p_n log(p_n / q_n)   subject to   sum_n p_n = 1,   sum_n p_n T_n = 0,

as in Tanaka and Toda (2013) and Farmer and Toda (2017). `newton.py` solves the dual. There is no solution if the nodes
cannot hold the moments, so we match as many leading moments as can be matched, and then fall back.

The two entry points are at the end: `match_features` for any features, and `match_powers` for the powers of sorted
nodes. Each takes one row, and callers batch rows with `vmap`. Before them come the closed-form test of what is
feasible, the fallback to fewer moments, and the derivative of the solution.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import mul
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, epsilon
from jaxdisc.solver.algebra import Vector, at_nodes, inner, maxima, node_index, sums
from jaxdisc.solver.newton import CONVERGED, Iterate, from_prior, minimize, three_point

# How far inside the boundary a row that falls back stays.
SLIVER = 1e-10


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


class Solution(NamedTuple):
    """A row, with the dual problem that it solves.

    Attributes:
        p: The probabilities.
        multipliers: One for each feature.
        active: One for each feature that is matched, and zero for the others.
        ridge: The penalty on each multiplier, as in `newton.minimize`.
        tilted: Zero for a row that was found in closed form, and so does not move with the prior. Otherwise it is one.
        interior: The row before any moment was taken to its nearest attainable value.
    """

    p: Array
    multipliers: Vector
    active: Vector
    ridge: Vector
    tilted: Array
    interior: Array | None = None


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


# --- What a mean and a variance can be on given nodes, in closed form ---
# Nodes `z` are sorted and in shock units, so the targets are a mean of zero and a variance of one. With
# `a <= 0 < b` the nodes around the mean, the variance can be anything between `-a b` and
# `-lowest * highest`, and at either bound the row has just those two points.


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
        mean_fits = (self.lowest < 0) & (self.highest > 0)
        fine_enough = -self.below * self.above < 1 - slack
        wide_enough = -self.lowest * self.highest > 1 + slack
        level_if_mean_fits = xp.where(fine_enough & wide_enough, 2, 1)
        return xp.where(mean_fits, level_if_mean_fits, 0).astype(xp.int32)

    def middle(self) -> Array:
        """The index of the node nearest to the mean, among those that have two neighbours."""
        first, below, above, last = self.indices
        nearest = xp.where(self.above < -self.below, above, below)
        return xp.clip(nearest, first + 1, last - 1)


def bracket(z: Array, support: Array) -> Bracket:
    """Bracket the mean. A mean beyond the support gets the nearest end for both neighbours."""
    index = node_index(z)
    absent = -len(z)
    # A least index is found as the greatest negated one, so that one pass finds all four.
    candidates = [
        xp.where(support, -index, absent),
        xp.where(support & (z <= 0), index, absent),
        xp.where(support & (z > 0), -index, absent),
        xp.where(support, index, absent),
    ]
    minus_first, below, minus_above, last = maxima(candidates, absent)
    first = -minus_first
    above = -minus_above
    indices = (first, xp.maximum(below, first), xp.minimum(above, last), last)
    return Bracket(indices, *at_nodes(z, indices))


def nearest_row(z: Array, support: Array, ends: Bracket, size: Array) -> Array:
    """The row with the nearest attainable mean and, given that, the nearest attainable variance.

    A sliver of mass is spread over the support among the `size` nodes, which keeps the chain irreducible.
    """
    # The row has two points: the ends if the grid is too narrow, and the mean's neighbours if it is too coarse.
    mean_fits = (ends.lowest < 0) & (ends.highest > 0)
    room_above = -ends.lowest * ends.highest - 1
    room_below = 1 + ends.below * ends.above
    too_narrow = mean_fits & (room_above < room_below)
    first, below, above, last = ends.indices
    left = xp.where(too_narrow, first, below)
    low = xp.where(too_narrow, ends.lowest, ends.below)
    right = xp.where(too_narrow, last, above)
    high = xp.where(too_narrow, ends.highest, ends.above)

    # The two points share the mass that the sliver leaves, so as to bring the whole row's mean to zero.
    sliver = xp.where(support, SLIVER / size.astype(z.dtype), 0)
    sliver_mass, sliver_moment = sums([sliver, sliver * z])
    free_mass = 1 - sliver_mass
    gap = xp.where(right > left, high - low, 1)
    on_right = xp.clip((-sliver_moment - free_mass * low) / gap, 0, free_mass)
    on_left = free_mass - on_right
    index = node_index(z)
    return xp.where(index == left, on_left, 0) + xp.where(index == right, on_right, 0) + sliver


# --- Falling back to fewer moments ---


class _Ladder(NamedTuple):
    """The state of `match_orders`.

    Attributes:
        done: Whether the search is over.
        level: The highest order of the next attempt.
        penalized: Whether that attempt only penalizes its highest order, instead of matching it.
        start: The iterate that it starts from.
        best: The last row that was solved.
    """

    done: Array
    level: Array
    penalized: Array
    start: Iterate
    best: Solution


def match_orders(
    start: Iterate, features: Vector, orders: tuple[int, ...], top: Array, nearest: bool
) -> Solution:
    """Try the moments of orders 1 to `top`, then one order fewer, until Newton's method converges.

    With `nearest`, the first order that was given up then comes back under a steep quadratic
    penalty, which takes it to its closest attainable value and keeps the lower orders exact.
    """
    dtype = start.log_p.dtype
    one = jnp.ones((), dtype)
    penalty = jnp.asarray(by_precision(start.log_p, 1e-6, 1e-3), dtype)

    def attempt(state: _Ladder) -> _Ladder:
        _, level, penalized, base, best = state
        ridge = tuple(jnp.where(penalized & (order == level), penalty, 0) for order in orders)
        active = tuple((order <= level).astype(dtype) for order in orders)
        result = minimize(base, features, active, ridge)

        # At level zero there is nothing to match, so the attempt cannot fail.
        solved = (result.status == CONVERGED) | (level == 0)
        interior = jnp.where(penalized, cast(Array, best.interior), result.p)
        found = Solution(result.p, result.iterate.multipliers, active, ridge, one, interior)
        keep_if_solved = partial(jnp.where, solved)
        base = jax.tree.map(keep_if_solved, result.iterate, base)
        best = jax.tree.map(keep_if_solved, found, best)

        # After the first success below the top, climb back one order for a last, penalized attempt.
        climb = solved & ~penalized & (level < top) & nearest
        done = (solved | penalized) & ~climb
        next_level = jnp.where(climb, level + 1, level - 1)
        return _Ladder(done, next_level, penalized=climb, start=base, best=best)

    # Only the shapes of the first `best` matter, since some attempt always succeeds.
    blank = jnp.zeros_like(start.log_p)
    placeholder = Solution(blank, start.multipliers, start.multipliers, start.multipliers, one, blank)
    first = _Ladder(
        done=jnp.asarray(False), level=top, penalized=jnp.asarray(False), start=start, best=placeholder
    )
    return loops.while_loop(lambda state: ~state.done, attempt, first).best


# --- The derivative of the solution in the prior and the features ---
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
        """This move minus `share` times another, which may have fewer multipliers."""
        count = len(other.multipliers)
        leading = (a - share * b for a, b in zip(self.multipliers[:count], other.multipliers, strict=True))
        return _Move(self.log_p - share * other.log_p, (*leading, *self.multipliers[count:]))


def _centre(p: Array, x: Array) -> Array:
    """`x` less its mean under `p`."""
    return x - (p * x).sum()


def _curvature(p: Array, ridge: Vector, move: _Move, along: _Move) -> Array:
    """The dual's Hessian between two centred moves. `along` may have fewer multipliers."""
    covariance = (p * move.log_p * along.log_p).sum()
    terms = zip(ridge, move.multipliers, along.multipliers, strict=False)
    return covariance + sum(penalty * a * b for penalty, a, b in terms)


def _conjugate(p: Array, ridge: Vector, features: list[Array]) -> list[tuple[_Move, Array]]:
    """Moves in which the Hessian is diagonal, each with its curvature, by Gram-Schmidt on the features.

    A row at its nearest value has one curvature near `ridge` and multipliers near its inverse. Forming the
    Hessian would square that conditioning, and second derivatives would then have no correct digit.
    """
    basis: list[tuple[_Move, Array]] = []
    zero = jnp.zeros((), p.dtype)
    noise = 4 * epsilon(p)
    for k, feature in enumerate(features):
        # Raise this feature's multiplier alone, and then take out what the earlier moves already do.
        unit_vector = (zero,) * k + (zero + 1,)
        move = _Move(_centre(p, feature), unit_vector)
        floor = noise * (_curvature(p, ridge, move, move) + noise)
        for along, curvature in basis:
            move = move.less(_curvature(p, ridge, move, along) / curvature, along)
        if basis:
            move = move._replace(log_p=_centre(p, move.log_p))
        basis.append((move, jnp.maximum(_curvature(p, ridge, move, move), floor)))
    return basis


@with_implicit_derivative.defjvp
def _implicit_jvp(
    search: Callable[..., Solution], primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    """The implicit function theorem on the first-order conditions of the dual, over the moments that are active."""
    log_prior, features, hints = primals
    d_log_prior, d_features, _ = tangents
    row = with_implicit_derivative(search, log_prior, features, hints)
    p = row.p
    reached = p > 0

    def used(arrays: Vector) -> list[Array]:
        """The arrays, with zeros for the features that are not active and at the nodes that have no mass."""
        return [jnp.where((flag > 0) & reached, x, 0) for flag, x in zip(row.active, arrays, strict=True)]

    # A feature that is not active gets a ridge of one, which keeps the Hessian invertible.
    penalties: Sequence[Array | int] = row.ridge or (0,) * len(row.active)
    ridge = tuple(1 - flag + penalty for flag, penalty in zip(row.active, penalties, strict=True))
    basis = _conjugate(p, ridge, used(features))

    # Differentiate E_p[T] + ridge * lambda = 0, where d log p is the centred change of the exponent.
    # With the multipliers held still, the features' means move by `drift` and the exponent by `push`.
    d_features = used(d_features)
    drift = [(p * dx).sum() for dx in d_features]
    push = jnp.where(reached & (row.tilted > 0), d_log_prior, 0) + inner(row.multipliers, d_features)
    move = _Move(push, tuple(map(jnp.zeros_like, drift)))

    # The multipliers then restore the conditions, along one move of the basis at a time.
    # With a penalty, terms as large as the multipliers cancel, and a second pass removes their rounding.
    passes = 2 if row.ridge else 1
    for _ in range(passes):
        move = move._replace(log_p=_centre(p, move.log_p))
        for along, curvature in basis:
            error = _curvature(p, ridge, move, along) + sum(map(mul, drift, along.multipliers))
            move = move.less(error / curvature, along)

    constants = (row.active, row.ridge, row.tilted, row.interior)
    return row, Solution(p * move.log_p, move.multipliers, *jax.tree.map(jnp.zeros_like, constants))


# --- The two entry points ---


def _usable(log_prior: Array, problem: Array) -> Array:
    """The prior, made flat if it is zero on every node. It is NaN if the rest of the problem holds NaN."""
    is_invalid = xp.isnan(problem).any(0)
    is_empty = (log_prior == -xp.inf).all(0)
    log_prior = xp.where(is_empty, 0, log_prior)
    return xp.where(is_invalid, xp.nan, log_prior)


def _bounded(feature: Array) -> Array:
    """The feature, cut off where its square could overflow."""
    bound = float(xp.finfo(feature.dtype).max) ** 0.5 / 1e3
    return xp.clip(feature, -bound, bound)


def count_matched(errors: Sequence[Array], orders: Sequence[int]) -> Array:
    """How many leading orders hold, given each feature's error."""
    tolerance = by_precision(errors[0], 1e-10, 5e-5)
    # A feature that misses caps the count just below its own order.
    caps = [
        xp.where(abs(error) <= tolerance, orders[-1], order - 1)
        for error, order in zip(errors, orders, strict=True)
    ]
    return reduce(xp.minimum, caps).astype(jnp.int32)


def _judge(row: Solution, features: Vector) -> Row:
    """The row, moved just off the boundary on which a nearest value lies, with its errors."""
    p = row.p
    if row.interior is not None:
        p = p + SLIVER * xp.stop_gradient(row.interior - p)
    errors = sums([xp.stop_gradient(p * feature) for feature in features])
    dual = row._replace(p=None, interior=None)  # type: ignore[arg-type]
    return Row(p, tuple(errors), xp.stop_gradient(dual))


def _search_features(
    orders: tuple[int, ...], nearest: bool, log_prior: Array, features: Vector, _: None
) -> Solution:
    """Start from the prior, and try all orders first."""
    start = from_prior(log_prior, len(orders))
    return match_orders(start, features, orders, jnp.int32(orders[-1]), nearest)


def match_features(log_prior: Array, features: Array, orders: tuple[int, ...], *, nearest: bool) -> Row:
    """The law closest to a prior under which arbitrary features have mean zero.

    Args:
        log_prior: `(n,)`, up to a constant. Minus infinity rules a node out.
        features: `(L, n)`: moment functions less their targets, scaled so that an error of one is large.
        orders: Each feature's order, rising from 1. An order is matched or given up as a whole.
        nearest: Whether the first order that fails gets its closest attainable value, or is dropped.
    """
    bounded = tuple(map(_bounded, features))
    search = partial(_search_features, orders, nearest)
    row = with_implicit_derivative(search, _usable(log_prior, features.ravel()), bounded, None)
    return _judge(row, bounded)


def power_features(z: Array, targets: Array) -> Vector:
    """The powers of the nodes, less their targets."""
    features = []
    for order, target in enumerate(targets, start=1):
        feature = z**order - target
        if order > 2:
            # High moments are large, and an odd one can be zero: each is scaled by the even one at or below it.
            even_order = order - order % 2
            even_moment = xp.stop_gradient(targets[even_order - 1])
            feature = feature / xp.maximum(1, even_moment / 8)
        features.append(_bounded(feature))
    return tuple(features)


def tilt(nearest: bool, start: Iterate, features: Vector, tried: Array) -> Solution:
    """Run Newton's method on the powers of the nodes, of which the first `tried`, up to two, are known to fit."""
    count = len(features)
    orders = tuple(range(1, count + 1))
    if count > 2:
        # Higher moments are not tested in advance. They are all tried wherever the first two fit.
        top = jnp.where(tried == 2, count, tried)
        return match_orders(start, features, orders, top, nearest)
    dtype = start.log_p.dtype
    active = tuple((order <= tried).astype(dtype) for order in orders)
    result = minimize(start, features, active)
    return Solution(result.p, result.iterate.multipliers, active, ridge=(), tilted=jnp.ones((), dtype))


def _search_powers(
    tilt: Callable[..., Solution], nearest: bool, log_prior: Array, features: Vector, size: Array
) -> Solution:
    """Solve for the moments that the nodes allow. With `nearest`, a row with no room for two has a closed form."""
    # The target of the mean is zero, so the first feature is the nodes themselves.
    z = features[0]
    count = len(features)
    support = log_prior != -xp.inf

    # `level` is how many of the mean and the variance can be matched, and `tried` how many the iteration is given.
    ends = bracket(z, support)
    level = xp.minimum(ends.level(), count)
    feasible = level == min(count, 2)
    tried = xp.where(feasible, level, 0) if nearest else level

    if count > 1 and len(z) > 2:
        start = three_point(z, log_prior, count, ends.middle(), tried == 2)
    else:
        start = from_prior(log_prior, count)
    row = tilt(nearest, start, features, tried)
    if not nearest or (xp.on_host and feasible.all()):
        return row

    # For its derivative, the nearest row counts as the solution of the problem that holds the mean alone, with the row
    # itself as the prior.
    p = xp.where(feasible | xp.isnan(row.p), row.p, nearest_row(z, support, ends, size))
    holds_mean = (level > 0).astype(z.dtype)
    return row._replace(
        p=p,
        active=(holds_mean, *row.active[1:]),
        tilted=feasible.astype(z.dtype),
        interior=None if row.interior is None else xp.where(feasible, row.interior, p),
    )


def match_powers(problem: Problem, *, nearest: bool, tilt: Callable[..., Solution] = tilt) -> Row:
    """The law closest to a prior whose first moments on sorted nodes are the targets.

    The mean and the variance are tested for feasibility in closed form, so a hopeless row costs its batch no
    iterations. All but the iteration can run on the host, which passes a `tilt` that sends its rows to the device.
    """
    z, log_prior, targets, size, share = problem
    real = node_index(z) < size
    # The padding is ruled out twice, because `_usable` may replace the whole prior.
    log_prior = xp.where(real, log_prior, -xp.inf)
    log_prior = xp.where(real, _usable(log_prior, targets), -xp.inf)
    features = power_features(z, targets)
    search = partial(_search_powers, tilt, nearest)
    if not xp.on_host:
        search = partial(with_implicit_derivative, search)
    row = _judge(search(log_prior, features, size), features)
    return row._replace(errors=against_true_variance(row.errors, xp.stop_gradient(share)))


def against_true_variance(errors: Vector, share: Array | float) -> Vector:
    """The errors of a row that aimed for this share of the true variance. Only the variance's error changes."""
    if len(errors) < 2:
        return tuple(errors)
    mean_error, variance_error, *higher = errors
    return (mean_error, share * variance_error + (share - 1), *higher)
