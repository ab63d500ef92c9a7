"""The dual of a row with many features, each of which is matched only as far as a ridge allows.

    minimize  log sum_n q_n exp(lambda . T_n) + |lambda|^2 / 2

It always has a solution, at which the features' means are `-lambda`. A caller weighs a feature by scaling it. The
iteration is that of `newton.py`, with the same ratio test. But there a few multipliers are unrolled into scalars, and
here dozens of them are a vector, whose Hessian is one matrix product. Callers batch rows with `vmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.solver.newton import SAFE_RISE

_MOST_STEPS = 60


def _gradient(log_prior: Array, features: Array, multipliers: Array) -> Array:
    return dot(jax.nn.softmax(log_prior + dot(features, multipliers)), features) + multipliers


def _hessian(exponent: Array, features: Array) -> Array:
    """The dual's Hessian. A multiplier moves the exponent along its feature, and the row with it."""
    _, along = jax.linearize(jax.nn.softmax, exponent)
    return dot(features.T, jax.vmap(along, 1, 1)(features)) + jnp.eye(features.shape[1], dtype=features.dtype)


class _State(NamedTuple):
    multipliers: Array
    decrement: Array
    steps: Array


@jax.custom_jvp
def minimize(log_prior: Array, features: Array, start: Array) -> Array:
    """The multipliers `(L,)` for a prior `(n,)` and features `(n, L)`, by Newton's method from `start`."""

    def step(state: _State) -> _State:
        exponent = log_prior + dot(features, state.multipliers)
        log_p, gradient = jax.nn.log_softmax(exponent), _gradient(log_prior, features, state.multipliers)
        # The Hessian only steers, so single precision serves, in half of the time.
        single = [x.astype(jnp.float32) for x in (log_p, features, gradient)]
        direction = -cho_solve((jnp.linalg.cholesky(_hessian(*single[:2])), True), single[2]).astype(
            log_p.dtype
        )
        change, decrement = dot(features, direction), -dot(gradient, direction)
        room = jnp.maximum(SAFE_RISE, jnp.log(jnp.clip(decrement, 1e-30, 1)) - 2 - log_p)
        excess = ((change - dot(jnp.exp(log_p), change)) / room).max()
        return _State(state.multipliers + direction / jnp.maximum(1, excess), decrement, state.steps + 1)

    # The decrement is that before the last step, which about squares it.
    def goes_on(state: _State) -> Array:
        return (state.decrement > by_precision(start, 1e-6, 1e-4)) & (state.steps < _MOST_STEPS)

    return loops.while_loop(goes_on, step, _State(start, jnp.ones((), start.dtype), jnp.int32(0))).multipliers


@minimize.defjvp
def _minimize_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The implicit function theorem on the first-order conditions."""
    (log_prior, features, _), found = primals, minimize(*primals)
    drift = jax.jvp(lambda prior, own: _gradient(prior, own, found), primals[:2], tangents[:2])[1]
    root = jnp.linalg.cholesky(_hessian(log_prior + dot(features, found), features))
    return found, -cho_solve((root, True), drift)
