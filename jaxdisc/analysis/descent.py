"""Minimize a function of a vector with an optax optimizer, a compiled stretch of steps at a time.

A run starts with `begin`, and `advance` takes it on until it stops moving. That alone does not tell a minimum from a
kink or a jump. So the caller then evaluates the gradient at `downhill`, a little past the best point, and `verdict`
decides from the two gradients whether the run has converged.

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

# The names of the statuses below. A run that is still going when the caller stops has used up its steps.
STATUSES = ("max_steps", "converged", "stalled", "nan")
RUNNING, CONVERGED, STALLED, NAN = range(4)
# A run ends after this many steps in a row that leave the point or the loss as it was.
_IDLE_STEPS = 5


class Point(NamedTuple):
    """A vector, with the loss and its gradient there."""

    x: Array
    loss: Array
    gradient: Array


class Descent(NamedTuple):
    """The state of one run.

    Attributes:
        last: The latest point.
        best: The best point at which the loss and its gradient were finite.
        optimizer: The optimizer's own state.
        idle: How many steps in a row have made no progress.
        steps: How many steps have been taken.
        status: An index into `STATUSES`.
        history: The loss at each step, with NaN for the steps not taken.
    """

    last: Point
    best: Point
    optimizer: Any
    idle: Array
    steps: Array
    status: Array
    history: Array


def begin(optimizer: Any, x: Array, max_steps: int) -> Descent:
    """The state before the first step, which only evaluates `x`."""
    point = Point(x, loss=jnp.full((), jnp.inf, x.dtype), gradient=jnp.zeros_like(x))
    state = Descent(
        last=point,
        best=point,
        optimizer=optimizer.init(x),
        idle=jnp.int32(0),
        steps=jnp.int32(0),
        status=jnp.int32(RUNNING),
        history=jnp.full(max_steps, jnp.nan, x.dtype),
    )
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
            return cls(optax.lbfgs(memory_size=30), plain=True)

        def trial(x: Array) -> Array:
            """One step on the loss `sum(x)`. It is only traced, to see whether the optimizer takes these arguments."""
            extras = {"value": x.sum(), "grad": x, "value_fn": jnp.sum}
            updates = wrapped.update(x, wrapped.init(x), x, **extras)[0]
            return optax.apply_updates(x, updates)

        try:
            wrapped = optax.with_extra_args_support(optimizer)
            with jax.numpy_dtype_promotion("standard"):
                jax.eval_shape(trial, x)
        except (AttributeError, TypeError, ValueError) as error:
            # An optax optimizer has no name, but its update is defined inside the function that made it.
            update = getattr(optimizer, "update", optimizer)
            name = getattr(update, "__qualname__", repr(optimizer)).split(".")[0]
            raise TypeError(
                f"optimizer={name} cannot step a plain vector from a loss and its gradient ({error}): "
                "pass one such as optax.adam(0.01), or leave it out."
            ) from error
        return cls(wrapped, plain=False)


def _move(loss: Callable[[Array], Array], stepper: Stepper, state: Descent) -> tuple[Point, Any, Array]:
    """The next point, the optimizer's next state, and whether the optimizer only chose to wait.

    A line search has evaluated the point that it accepts. The start goes through it too, held in place, so
    that the compiler sees one copy of the loss and not two.
    """
    x, value, gradient = state.last
    is_first = state.steps == 0

    def held(trial: Array) -> Array:
        """The loss. In the first step, every trial has the value and the gradient of the start."""
        start = x + (trial - lax.stop_gradient(trial))
        return loss(jnp.where(is_first, start, trial))

    updates, memory = stepper.optimizer.update(
        gradient, state.optimizer, x, value=value, grad=gradient, value_fn=held
    )
    new_x = tree_where(is_first, x, optax.apply_updates(x, updates))
    if stepper.plain:
        point = Point(new_x, tree_get(memory, "value"), tree_get(memory, "grad"))
    else:
        point = Point(new_x, *jax.value_and_grad(loss)(new_x))

    # Some optimizers gather gradients, or warm up, before they move. A line search that stays put has given up.
    searches = tree_get_all_with_path(memory, "value") and not tree_get_all_with_path(memory, "mini_step")
    waits = (updates == 0).all() & (gradient != 0).any() & (not searches)
    return point, tree_where(is_first, state.optimizer, memory), waits


def advance(
    loss: Callable[[Array], Array], stepper: Stepper, tol: float, state: Descent, until: Array
) -> Descent:
    """Take steps until step number `until`, or until the run ends. One that stops moving has STALLED."""

    def goes_on(state: Descent) -> Array:
        return (state.status == RUNNING) & (state.steps < until)

    def step(state: Descent) -> Descent:
        point, memory, waits = _move(loss, stepper, state)
        rounding = 8 * epsilon(point.x) * jnp.abs(point.loss)
        is_finite = jnp.isfinite(point.loss) & jnp.isfinite(point.gradient).all()

        same_point = (jnp.abs(point.x - state.last.x) <= tol * (1 + jnp.abs(point.x))).all()
        same_loss = jnp.abs(point.loss - state.last.loss) <= rounding
        idle = jnp.where(same_point | same_loss, state.idle + 1, 0)
        idle = jnp.where(waits, state.idle, idle)

        is_best = is_finite & (point.loss <= state.best.loss + rounding)
        status_if_finite = jnp.where(idle >= _IDLE_STEPS, STALLED, RUNNING)
        return Descent(
            last=point,
            best=tree_where(is_best, point, state.best),
            optimizer=memory,
            idle=idle,
            steps=state.steps + 1,
            status=jnp.where(is_finite, status_if_finite, NAN).astype(jnp.int32),
            history=state.history.at[state.steps].set(point.loss),
        )

    return loops.while_loop(goes_on, step, state)


def _reach(x: Array, tol: float) -> float:
    """How far `verdict` looks. Like every distance here, it is a share of `1 + abs(x)`."""
    return max(epsilon(x) ** 0.25, min(200 * tol, 0.1))


def downhill(tol: float, state: Descent) -> Array:
    """A vector a little past the best one, at which `verdict` needs the gradient."""
    x, _, gradient = state.best
    unit = 1 + jnp.abs(x)
    slope = jnp.abs(unit * gradient).max()
    direction = unit * gradient / jnp.where(slope > 0, slope, 1)
    return x - _reach(x, tol) * unit * direction


def verdict(tol: float, state: Descent, beyond: Point) -> Array:
    """The final status. A run that stopped moving has converged if the slope turns right beside it.

    The gradients at the best point and at `beyond` give a secant estimate of the distance to where the gradient
    vanishes. That distance must be small, and so must the gradient beside its change, since at a kink or a jump the
    two are equally large. A line search backs away from NaN and so stops beside it, which shows as NaN at `beyond`.
    """
    x, value, gradient = state.best
    unit = 1 + jnp.abs(x)
    slope = jnp.abs(unit * gradient).max()
    change = jnp.abs(unit * (beyond.gradient - gradient)).max()
    distance = _reach(x, tol) * slope / change
    allowed_distance = max(10 * tol, by_precision(x, 1e-7, 1e-5))
    is_near = (distance <= allowed_distance) & (slope <= 0.1 * change)

    # What is left to gain may be lost in the loss's rounding, as it is where a constraint binds.
    left_to_gain = slope * jnp.fmin(1, distance)
    is_spent = left_to_gain <= 100 * epsilon(x) * jnp.abs(value)

    failure = jnp.where(jnp.isfinite(beyond.loss + change), STALLED, NAN)
    status_if_stopped = jnp.where(is_near | is_spent, CONVERGED, failure)
    return jnp.where(state.status == STALLED, status_if_stopped, state.status)
