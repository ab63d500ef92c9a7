"""The solver's two entry points. Each takes one row; callers batch rows with `vmap`."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import by_precision
from jaxdisc.solver.algebra import Vector, sums
from jaxdisc.solver.feasibility import SLIVER, bracket, nearest_row
from jaxdisc.solver.implicit import settle
from jaxdisc.solver.ladder import Settled, descend
from jaxdisc.solver.newton import minimize
from jaxdisc.solver.start import from_prior, three_point


class Row(NamedTuple):
    """A solved row.

    Attributes:
        p: The probabilities.
        errors: Each feature's mean under `p`, which should be zero. It has no derivative.
    """

    p: Array
    errors: Vector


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
        jnp.where(abs(e) <= tolerance, orders[-1], order - 1) for e, order in zip(errors, orders, strict=True)
    ]
    return reduce(jnp.minimum, held).astype(jnp.int32)


def _judge(p: Array, features: Vector) -> Row:
    return Row(p, tuple(sums([lax.stop_gradient(p * feature) for feature in features])))


def _inside(row: Settled) -> Array:
    """The row, moved just off the boundary on which a nearest value lies."""
    return row.p + SLIVER * lax.stop_gradient(row.interior - row.p)


def _search_features(
    orders: tuple[int, ...], nearest: bool, log_prior: Array, features: Vector, _: None
) -> Settled:
    return descend(from_prior(log_prior, len(orders)), features, orders, jnp.int32(orders[-1]), nearest)


def match_features(log_prior: Array, features: Array, orders: tuple[int, ...], *, nearest: bool) -> Row:
    """The law closest to a prior under which arbitrary features have mean zero.

    Args:
        log_prior: `(n,)`, up to a constant. Minus infinity rules a node out.
        features: `(L, n)`: moment functions less their targets, scaled so that an error of one is large.
        orders: Each feature's order, rising from 1. An order is matched or given up as a whole.
        nearest: Whether the first order that fails gets its closest attainable value, or is dropped.
    """
    bounded = tuple(map(_bounded, features))
    row = settle(partial(_search_features, orders, nearest), _usable(log_prior, features), bounded, None)
    return _judge(_inside(row), bounded)


def _search_powers(nearest: bool, log_prior: Array, features: Vector, hints: tuple[Array, Array]) -> Settled:
    count, n, (level, center) = len(features), len(log_prior), hints
    orders = tuple(range(1, count + 1))
    if count > 1 and n > 2:
        start = three_point(features[0], log_prior, count, center, level == 2)
    else:
        start = from_prior(log_prior, count)
    if count > 2:
        return descend(start, features, orders, jnp.where(level == 2, count, level), nearest)
    active = tuple((order <= level).astype(log_prior.dtype) for order in orders)
    result = minimize(start, features, active)
    return Settled(result.p, result.iterate.multipliers, active, (), result.p)


def match_powers(z: Array, log_prior: Array, targets: Array, *, nearest: bool) -> Row:
    """The law closest to a prior whose first moments on sorted nodes `z` are `targets`.

    Nodes are in shock units, so `targets` starts with 0 and 1. The mean and the variance are tested
    for feasibility in closed form, so a hopeless row costs its batch no iterations.
    """
    count = len(targets)
    log_prior = _usable(log_prior, targets)
    # High moments are large, and an odd one can be zero: each is scaled by the even one at or below it.
    sizes = [
        1 if k < 2 else jnp.maximum(1, lax.stop_gradient(targets[k - 1 + k % 2]) / 8) for k in range(count)
    ]
    features = tuple(_bounded((z ** (k + 1) - targets[k]) / sizes[k]) for k in range(count))
    support = log_prior != -jnp.inf
    ends = bracket(z, support)
    level = jnp.minimum(ends.level(), count)
    feasible = level == min(count, 2)
    if nearest:
        level = jnp.where(feasible, level, 0)
    row = settle(partial(_search_powers, nearest), log_prior, features, (level, ends.nearest()))
    p = _inside(row) if count > 2 else row.p
    if nearest:
        p = jnp.where(feasible | jnp.isnan(p), p, nearest_row(z, support, ends))
    return _judge(p, features)
