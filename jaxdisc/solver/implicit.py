"""The solution of the dual as a differentiable function of the prior and the features.

The rule is forward-mode and is written in terms of the solution itself, so JAX derives reverse mode
and higher derivatives from it, and nothing is kept from the iterations.
"""

from collections.abc import Callable
from functools import partial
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
    push = centre(jnp.where(reached, tangents[0], 0) + inner(row.multipliers, d_features))
    drift = [-(p * (dx + x * push)).sum() for x, dx in zip(centred, d_features, strict=True)]
    hessian = [[(p * x * y).sum() for y in centred[: i + 1]] for i, x in enumerate(centred)]
    for i, line in enumerate(hessian):
        line[i] += row.ridge[i] + (1 - row.active[i])
    d_multipliers = solve_semidefinite(hessian, drift, [line[-1] for line in hessian])
    d_p = p * (push + inner(d_multipliers, centred))
    return row, Settled(d_p, d_multipliers, *jax.tree.map(jnp.zeros_like, row[2:]))
