"""The dual of a row with many features, each of which is matched only as far as a ridge allows.

    minimize  log sum_n q_n exp(lambda . T_n) + |lambda|^2 / 2

It always has a solution, at which the features' means are `-lambda`. A caller weighs a feature by scaling it. The
iteration is that of `newton.py`, with the same ratio test. But there a few multipliers are unrolled into scalars, and
here dozens of them are a vector, whose Hessian is one matrix product. Callers batch rows with `vmap`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxdisc.base import loops
from jaxdisc.base.linalg import diagonal, dot, epsilon
from jaxdisc.solver.newton import SAFE_RISE

_MOST_STEPS = 60


def _gradient(log_prior: Array, features: Array, multipliers: Array) -> Array:
    """The dual's gradient, `E_p[T] + lambda`."""
    p = jax.nn.softmax(log_prior + dot(multipliers, features))
    return dot(features, p) + multipliers


def _hessian(exponent: Array, features: Array) -> Array:
    """The dual's Hessian, `Cov_p[T] + I`. A multiplier moves the exponent along its feature, and the row with it."""
    _, change_in_p = jax.linearize(jax.nn.softmax, exponent)
    covariance = dot(features, jax.vmap(change_in_p)(features).T)
    return covariance + jnp.eye(len(features), dtype=features.dtype)


def _solve(hessian: Array, rhs: Array) -> Array:
    """Solve a linear system in the Hessian, which is positive definite.

    NVIDIA's GPUs use LU in place of Cholesky, since JAX 0.7 can compile the latter only where such a GPU is present.
    """

    def by_cholesky(hessian: Array, rhs: Array) -> Array:
        return cho_solve((jax.lax.linalg.cholesky(hessian, symmetrize_input=False), True), rhs)

    # Under heavy weights, rounding can outweigh the ridge, so we raise the diagonal by as much.
    hessian += jnp.diag(16 * epsilon(hessian) * diagonal(hessian))
    return jax.lax.platform_dependent(hessian, rhs, cuda=jnp.linalg.solve, default=by_cholesky)


class _State(NamedTuple):
    """The multipliers, Newton's decrement before the step that led to them, and the number of steps so far."""

    multipliers: Array
    decrement: Array
    steps: Array


@jax.custom_jvp
def minimize(log_prior: Array, features: Array, start: Array, tol: Array | float) -> Array:
    """The multipliers `(L,)` for a prior `(n,)` and features `(L, n)`, by Newton's method from `start`.

    It stops after a step that began with a decrement below `tol`. That can be loose, since the step about squares it.
    """

    def step(state: _State) -> _State:
        log_p = jax.nn.log_softmax(log_prior + dot(state.multipliers, features))
        gradient = dot(features, jnp.exp(log_p)) + state.multipliers

        # The Hessian only steers the step, so single precision is enough, and takes half of the time.
        log_p32, features32, gradient32 = (x.astype(jnp.float32) for x in (log_p, features, gradient))
        direction = -_solve(_hessian(log_p32, features32), gradient32).astype(log_p.dtype)

        # The ratio test shortens the step until no log probability rises by more than its room.
        change = dot(direction, features)
        decrement = -dot(gradient, direction)
        room = jnp.maximum(SAFE_RISE, jnp.log(jnp.clip(decrement, 1e-30, 1)) - 2 - log_p)
        rise = change - dot(jnp.exp(log_p), change)
        excess = (rise / room).max()
        multipliers = state.multipliers + direction / jnp.maximum(1, excess)
        return _State(multipliers, decrement, state.steps + 1)

    def goes_on(state: _State) -> Array:
        return (state.decrement > tol) & (state.steps < _MOST_STEPS)

    first = _State(start, decrement=jnp.full((), jnp.inf, start.dtype), steps=jnp.int32(0))
    return loops.while_loop(goes_on, step, first).multipliers


@minimize.defjvp
def _minimize_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The implicit function theorem: the multipliers move so as to undo the drift in the dual's gradient."""
    log_prior, features, *_ = primals
    d_log_prior, d_features, *_ = tangents
    multipliers = minimize(*primals)
    gradient = partial(_gradient, multipliers=multipliers)
    _, drift = jax.jvp(gradient, (log_prior, features), (d_log_prior, d_features))
    hessian = _hessian(log_prior + dot(multipliers, features), features)
    return multipliers, -_solve(hessian, drift)
