"""Match as many leading moments of one row as can be matched, then fall back."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision
from jaxdisc.solver.algebra import Vector
from jaxdisc.solver.newton import CONVERGED, Iterate, minimize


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
