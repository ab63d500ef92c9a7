"""The solution of the dual as a differentiable function of the prior and the features.

The rule is forward-mode and is written in terms of the solution itself, so JAX derives reverse mode
and higher derivatives from it, and nothing is kept from the iterations.
"""

from collections.abc import Callable
from functools import partial
from operator import add, mul, sub
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.solver.algebra import Vector, inner, solve_semidefinite
from jaxdisc.solver.ladder import Settled


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def settle(search: Callable[..., Settled], log_prior: Array, features: Vector, hints: Any) -> Settled:
    """`search(log_prior, features, hints)`, with the derivative of the problem that it ends on.

    `hints` may steer the search, but must not change the solution of that problem.
    """
    return search(log_prior, features, hints)


@settle.defjvp
def _settle_jvp(search: Callable[..., Settled], primals: tuple, tangents: tuple) -> tuple[Settled, Settled]:
    log_prior, features, hints = primals
    row = settle(search, log_prior, features, hints)
    p, reached = row.p, row.p > 0

    def used(arrays: Vector) -> list[Array]:
        return [jnp.where((flag > 0) & reached, x, 0) for flag, x in zip(row.active, arrays, strict=True)]

    def centre(x: Array) -> Array:
        return x - (p * x).sum()

    # Differentiate E_p[T] + ridge * lambda = 0, where d log p is the centred change of the exponent.
    centred, d_features = [centre(x) for x in used(features)], used(tangents[1])
    hessian = [[(p * x * y).sum() for y in centred[: i + 1]] for i, x in enumerate(centred)]
    for i, line in enumerate(hessian):
        line[i] += 1 - row.active[i] + (row.ridge[i] if row.ridge else 0)

    def restore(push: Array, pulls: Vector) -> tuple[Array, Vector]:
        """Add to a change in the exponent the change in the multipliers that keeps the conditions true."""
        push = centre(push)
        drift = [-(p * (dx + x * push)).sum() for x, dx in zip(centred, d_features, strict=True)]
        drift = [*map(sub, drift, pulls)] if pulls else drift
        move = solve_semidefinite(hessian, drift, [line[-1] for line in hessian])
        return push + inner(move, centred), move

    d_log_p, d_multipliers = restore(
        jnp.where(reached, tangents[0], 0) + inner(row.multipliers, d_features), ()
    )
    # A penalized multiplier is of the order of 1 / ridge, and so are the terms that have just cancelled.
    # A second derivative would multiply their rounding by as much again, so further passes remove it.
    # Forward mode needs one of them, and reverse over reverse needs two.
    for _ in range(2 if row.ridge else 0):
        d_log_p, move = restore(d_log_p, tuple(map(mul, row.ridge, d_multipliers)))
        d_multipliers = tuple(map(add, d_multipliers, move))
    return row, Settled(p * d_log_p, d_multipliers, *jax.tree.map(jnp.zeros_like, row[2:]))
