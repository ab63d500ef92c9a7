"""The solver's two entry points. Each takes one row; callers batch rows with `vmap`."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision
from jaxdisc.solver.algebra import Vector, sums
from jaxdisc.solver.feasibility import SLIVER, bracket, nearest_row
from jaxdisc.solver.implicit import with_implicit_derivative
from jaxdisc.solver.ladder import Solution, match_orders
from jaxdisc.solver.newton import minimize
from jaxdisc.solver.start import from_prior, three_point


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
