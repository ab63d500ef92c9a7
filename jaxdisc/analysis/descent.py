"""Minimize a function of a vector with an optax optimizer, a compiled stretch of steps at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxdisc.base.linalg import epsilon

STATUSES = ("max_steps", "converged", "stalled", "nan")
RUNNING, CONVERGED, STALLED, NAN = range(4)
_IDLE_STEPS = 5


class Descent(NamedTuple):
    """The state of one run. `best` is the best point at which the loss and its gradient were finite."""

    point: Array
    optimizer: Any
    best: Array
    loss: Array
    gradient: Array
    scale: Array
    idle: Array
    steps: Array
    status: Array
    history: Array


def begin(optimizer: Any, point: Array, max_steps: int) -> Descent:
    """The state before the first step."""
    infinity, zero = jnp.full((), jnp.inf, point.dtype), jnp.int32(0)
    history = jnp.full(max_steps, jnp.nan, point.dtype)
    state = Descent(
        point,
        optimizer.init(point),
        point,
        infinity,
        jnp.zeros_like(point),
        infinity,
        zero,
        zero,
        zero,
        history,
    )
    # Weakly typed leaves would change type in the first step, and compile the loop a second time.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


def advance(
    loss: Callable[[Array], Array], optimizer: Any, tol: float, state: Descent, until: Array
) -> Descent:
    """Take steps until step number `until`, or until the run ends."""
    # A line search has already evaluated the point that it accepts.
    searched = all(optax.tree_utils.tree_get(state.optimizer, key) is not None for key in ("value", "grad"))

    def step(state: Descent) -> Descent:
        if searched:
            value, gradient = optax.value_and_grad_from_state(loss)(state.point, state=state.optimizer)
        else:
            value, gradient = jax.value_and_grad(loss)(state.point)
        size, eps = jnp.abs(gradient).max(), epsilon(gradient)
        sound = jnp.isfinite(value) & jnp.isfinite(size)
        scale = jnp.where(state.steps == 0, jnp.maximum(size, jnp.abs(value)), state.scale)
        previous = state.history[state.steps - 1]
        idle = jnp.where(
            (state.steps > 0) & (jnp.abs(value - previous) <= 8 * eps * jnp.abs(value)), state.idle + 1, 0
        )
        improved = sound & (value <= state.loss + 8 * eps * jnp.abs(value))

        # Rounding hides further gains once the gradient is near the square root of epsilon.
        at_rounding = (idle >= _IDLE_STEPS) & (size <= jnp.maximum(100 * eps**0.5 * scale, 100 * eps))
        converged = improved & ((size <= tol * scale) | at_rounding)
        status = jnp.where(converged, CONVERGED, jnp.where(idle >= _IDLE_STEPS, STALLED, RUNNING))
        updates, memory = optimizer.update(
            gradient, state.optimizer, state.point, value=value, grad=gradient, value_fn=loss
        )
        return Descent(
            optax.apply_updates(state.point, updates),  # type: ignore[arg-type]
            memory,
            jnp.where(improved, state.point, state.best),
            jnp.where(improved, value, state.loss),
            jnp.where(improved, gradient, state.gradient),
            scale,
            idle,
            state.steps + 1,
            jnp.where(sound, status, NAN).astype(jnp.int32),
            state.history.at[state.steps].set(value),
        )

    return lax.while_loop(lambda state: (state.status == RUNNING) & (state.steps < until), step, state)
