"""Minimize a function of a vector with an optax optimizer, a compiled stretch of steps at a time.

Nothing here compares with the loss or the gradient at the start: from a far start they are so large that any
point would pass for a minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from optax.tree_utils import tree_get, tree_get_all_with_path, tree_where

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, epsilon

STATUSES = ("max_steps", "converged", "stalled", "nan")
RUNNING, CONVERGED, STALLED, NAN = range(4)
_IDLE_STEPS = 5


class Point(NamedTuple):
    """A vector, with the loss and its gradient there."""

    x: Array
    loss: Array
    gradient: Array


class Descent(NamedTuple):
    """The state of one run. `best` is the best point at which the loss and its gradient were finite."""

    last: Point
    best: Point
    optimizer: Any
    idle: Array
    steps: Array
    status: Array
    history: Array


def begin(optimizer: Any, x: Array, max_steps: int) -> Descent:
    """The state before the first step, which only evaluates `x`."""
    point, zero = Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x)), jnp.int32(0)
    state = Descent(point, point, optimizer.init(x), zero, zero, zero, jnp.full(max_steps, jnp.nan, x.dtype))
    # Weakly typed leaves would change type in the first step, and compile the loop a second time.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


class Stepper(NamedTuple):
    """An optimizer. If it is `plain`, it moves to the very point that its line search accepts."""

    optimizer: Any
    plain: bool

    @classmethod
    def of(cls, optimizer: Any, x: Array) -> "Stepper":
        """The user's optimizer, if it can step a vector, or the default for `None`."""
        if optimizer is None:
            return cls(optax.lbfgs(memory_size=30), True)

        def trial(x: Array) -> Array:
            extras = {"value": x.sum(), "grad": x, "value_fn": jnp.sum}
            return optax.apply_updates(x, wrapped.update(x, wrapped.init(x), x, **extras)[0])

        try:
            wrapped = optax.with_extra_args_support(optimizer)
            with jax.numpy_dtype_promotion("standard"):
                jax.eval_shape(trial, x)
        except (AttributeError, TypeError, ValueError) as error:
            name = getattr(getattr(optimizer, "update", optimizer), "__qualname__", repr(optimizer))
            raise TypeError(
                f"optimizer={name.split('.')[0]} cannot step a plain vector from a loss and its gradient ({error}): "
                "pass one such as optax.adam(0.01), or leave it out."
            ) from error
        return cls(wrapped, False)


def _move(loss: Callable[[Array], Array], stepper: Stepper, state: Descent) -> tuple[Point, Any, Array]:
    """The next point, the optimizer's next state, and whether the optimizer only chose to wait.

    A line search has evaluated the point that it accepts. The start goes through it too, held in place, so
    that the compiler sees one copy of the loss and not two.
    """
    (x, value, gradient), first = state.last, state.steps == 0

    def held(trial: Array) -> Array:
        return loss(jnp.where(first, x + (trial - lax.stop_gradient(trial)), trial))

    updates, memory = stepper.optimizer.update(
        gradient, state.optimizer, x, value=value, grad=gradient, value_fn=held
    )
    x = tree_where(first, x, optax.apply_updates(x, updates))
    found = (
        [tree_get(memory, key) for key in ("value", "grad")] if stepper.plain else jax.value_and_grad(loss)(x)
    )
    # Some optimizers gather gradients, or warm up, before they move. A line search that stays put has given up.
    searches = tree_get_all_with_path(memory, "value") and not tree_get_all_with_path(memory, "mini_step")
    waits = (updates == 0).all() & (gradient != 0).any() & (not searches)
    return Point(x, *found), tree_where(first, state.optimizer, memory), waits


def advance(
    loss: Callable[[Array], Array], stepper: Stepper, tol: float, state: Descent, until: Array
) -> Descent:
    """Take steps until step number `until`, or until the run ends. One that stops moving has STALLED."""

    def step(state: Descent) -> Descent:
        point, memory, waits = _move(loss, stepper, state)
        rounding = 8 * epsilon(point.x) * jnp.abs(point.loss)
        sound = jnp.isfinite(point.loss) & jnp.isfinite(point.gradient).all()
        still = (jnp.abs(point.x - state.last.x) <= tol * (1 + jnp.abs(point.x))).all()
        idle = jnp.where(still | (jnp.abs(point.loss - state.last.loss) <= rounding), state.idle + 1, 0)
        idle = jnp.where(waits, state.idle, idle)
        return Descent(
            point,
            tree_where(sound & (point.loss <= state.best.loss + rounding), point, state.best),
            memory,
            idle,
            state.steps + 1,
            jnp.where(sound, jnp.where(idle >= _IDLE_STEPS, STALLED, RUNNING), NAN).astype(jnp.int32),
            state.history.at[state.steps].set(point.loss),
        )

    return loops.while_loop(lambda state: (state.status == RUNNING) & (state.steps < until), step, state)


def _reach(x: Array, tol: float) -> float:
    """How far `verdict` looks. Like every distance here, it is a share of `1 + abs(x)`."""
    return max(epsilon(x) ** 0.25, min(200 * tol, 0.1))


def downhill(tol: float, state: Descent) -> Array:
    """A vector a little past the best one, at which `verdict` needs the gradient."""
    x, _, gradient = state.best
    unit = 1 + jnp.abs(x)
    size = jnp.abs(unit * gradient).max()
    return x - _reach(x, tol) * unit * (unit * gradient / jnp.where(size > 0, size, 1))


def verdict(tol: float, state: Descent, beyond: Point) -> Array:
    """The final status. A run that stopped moving has converged if the slope turns right beside it.

    At a kink or a jump the gradient is as large as its change. A line search backs away from NaN, and so
    stops beside it.
    """
    x, value, gradient = state.best
    size, change = (jnp.abs((1 + jnp.abs(x)) * g).max() for g in (gradient, beyond.gradient - gradient))
    distance = _reach(x, tol) * size / change
    near = (distance <= max(10 * tol, by_precision(x, 1e-7, 1e-5))) & (size <= 0.1 * change)
    # What is left to gain may be lost in the loss's rounding, as it is where a constraint binds.
    spent = size * jnp.fmin(1, distance) <= 100 * epsilon(x) * jnp.abs(value)
    failure = jnp.where(jnp.isfinite(beyond.loss + change), STALLED, NAN)
    return jnp.where(state.status == STALLED, jnp.where(near | spent, CONVERGED, failure), state.status)
