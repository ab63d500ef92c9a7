"""The solution of the dual as a differentiable function of the prior and the features.

The rule is forward-mode and is written in terms of the solution itself, so JAX derives reverse mode
and higher derivatives from it, and nothing is kept from the iterations.
"""

from collections.abc import Callable
from functools import partial
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.linalg import epsilon
from jaxdisc.solver.algebra import Vector, inner
from jaxdisc.solver.ladder import Solution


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
