"""Minimize a function of a vector. The steps are chosen on the host, so only the loss and its gradient are compiled.

`descend` takes the steps of `lbfgs`, or of the user's optimizer, until they stop moving. That alone does not tell a
minimum from a kink or a jump. So `_verdict` evaluates the gradient a little past the best point, and decides from the
two gradients whether the run has converged.

Nothing here compares with the loss or the gradient at the start: from a far start they are so large that any
point would pass for a minimum.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base import kept
from jaxdisc.base.linalg import by_precision, epsilon

# A run ends after this many steps in a row that leave the point or the loss as it was.
_IDLE_STEPS = 5
# How many past steps L-BFGS remembers, and how many points its line search may try.
_MEMORY, _TRIALS = 30, 40
# The longest step in a constrained parameter's logarithm or logit. A longer one may land where the loss is flat.
_STRIDE = 2.0


class Point(NamedTuple):
    """A vector, with the loss and its gradient there."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())


Evaluate = Callable[[np.ndarray], Point]
# An optimizer yields its points from a start on, each with whether it only chose to wait.
Steps = Iterator[tuple[Point, bool]]


class Run(NamedTuple):
    """The best point at which the loss and its gradient were finite, the loss at each step, and how the run ended."""

    best: Point
    history: list[float]
    status: str


# --- L-BFGS ---


def _direction(gradient: np.ndarray, memory: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The quasi-Newton step, by the two-loop recursion over past steps and their changes in the gradient."""
    direction = -gradient.astype(float)
    if not memory:
        return direction / (2 * np.abs(direction).max())
    weights = []
    for step, change in reversed(memory):
        weights.append(step @ direction / (step @ change))
        direction -= weights[-1] * change
    step, change = memory[-1]
    direction *= step @ change / (change @ change)
    for step, change in memory:
        direction += (weights.pop() - change @ direction / (step @ change)) * step
    return direction


def _along(evaluate: Evaluate, start: Point, direction: np.ndarray, longest: float, shortest: float) -> Point:
    """A point on the line that meets Wolfe's conditions, or else the furthest found that lowers the loss."""
    slope = start.gradient @ direction
    # Near a minimum the loss changes by less than its rounding, and only the slope shows progress.
    rounding = epsilon(start.x) ** 0.6 * abs(start.loss)
    best, low, high, length = start, 0.0, np.inf, min(1.0, longest)
    for _ in range(_TRIALS):
        point = evaluate(start.x + length * direction)
        new_slope = point.gradient @ direction
        is_lower = point.loss < start.loss + 1e-4 * length * slope
        is_level = point.loss <= start.loss + rounding and new_slope <= -0.8 * slope
        if point.is_finite and (is_lower or is_level):
            best, low = point, length
            if new_slope >= 0.9 * slope or length >= longest:
                break
        else:
            high = length
        if high - low <= shortest:
            break
        # A step that is too long is cut to where the slope would vanish, as far as that is safe.
        share = np.clip(slope / (slope - new_slope), 0.1, 0.5) if new_slope > 0 and not low else 0.5
        length = min(4 * length, longest) if high == np.inf else low + share * (high - low)
    return best


def lbfgs(is_constrained: np.ndarray, tol: float, evaluate: Evaluate, point: Point) -> Steps:
    """The default optimizer. `is_constrained` marks the entries whose steps are kept short."""
    memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    while point.gradient.any():
        direction = _direction(point.gradient, memory)
        strides = np.where(is_constrained, np.maximum(_STRIDE, np.abs(point.x) / 2), np.inf)
        longest = (strides / np.abs(direction)).min()
        shortest = 0.1 * tol * ((1 + np.abs(point.x)) / np.abs(direction)).min()
        new = _along(evaluate, point, direction, longest, shortest)
        step, change = new.x.astype(float) - point.x, new.gradient.astype(float) - point.gradient
        if step @ change > 0:
            memory.append((step, change))
        elif not (memory or step.any()):
            return
        else:
            memory.clear()
        point = new
        yield point, False


# --- The user's optimizer ---


def from_optax(
    optimizer: Any, loss: Callable[[Array], Array], x: Array
) -> Callable[[Evaluate, Point], Steps]:
    """The steps of an optimizer from optax, if it can step a vector like `x`."""
    # Importing optax takes a noticeable time, which only those who use it should pay.
    import optax

    def step(value_fn: Callable[[Array], Array], point: Point, state: Any) -> tuple[Array, Any, Array]:
        x, value, gradient = point
        updates, state = wrapped.update(gradient, state, x, value=value, grad=gradient, value_fn=value_fn)
        return optax.apply_updates(x, updates), state, (updates == 0).all()

    # optax's own counters mix dtypes.
    with jax.numpy_dtype_promotion("standard"):
        try:
            wrapped = optax.with_extra_args_support(optimizer)
            jax.eval_shape(lambda x: step(jnp.sum, Point(x, x.sum(), x), wrapped.init(x)), x)
        except (AttributeError, TypeError, ValueError) as error:
            # An optax optimizer has no name, but its update is defined inside the function that made it.
            update = getattr(optimizer, "update", optimizer)
            name = getattr(update, "__qualname__", repr(optimizer)).split(".")[0]
            raise TypeError(
                f"optimizer={name} cannot step a plain vector from a loss and its gradient ({error}): "
                "pass one such as optax.adam(0.01), or leave it out."
            ) from error

    def steps(evaluate: Evaluate, point: Point) -> Steps:
        with jax.numpy_dtype_promotion("standard"):
            # Weakly typed leaves would change type in the first step.
            state = jax.tree.map(
                lambda x: jnp.asarray(x, jnp.result_type(x)), wrapped.init(jnp.asarray(point.x))
            )
            advance = kept.compiled(lambda point, state: step(loss, point, state), point, state)
        # Some optimizers gather gradients, or warm up, before they move. A line search that stays put has given up.
        fields = optax.tree_utils.tree_get_all_with_path
        searches = fields(state, "value") and not fields(state, "mini_step")
        while True:
            x, state, stays = advance(point, state)
            waits = bool(stays) and bool(point.gradient.any()) and not searches
            point = evaluate(np.asarray(x))
            yield point, waits

    return steps


# --- A run ---


def _verdict(evaluate: Evaluate, best: Point, tol: float) -> str:
    """The status of a run that stopped moving. It has converged if the slope turns right beside it.

    The gradients at the best point and a little further downhill give a secant estimate of the distance to where the
    gradient vanishes. That distance must be small, and so must the gradient beside its change, since at a kink or a
    jump the two are equally large. A line search backs away from NaN and stops beside it, which shows as NaN downhill.
    """
    x, value, gradient = best
    # Every distance here is a share of `unit`.
    unit = 1 + np.abs(x)
    reach = max(epsilon(x) ** 0.25, min(200 * tol, 0.1))
    slope = np.abs(unit * gradient).max()
    if not slope:
        return "converged"
    beyond = evaluate(x - reach * unit * (unit * gradient / slope))
    change = np.abs(unit * (beyond.gradient - gradient)).max()
    distance = reach * slope / change
    is_near = distance <= max(10 * tol, by_precision(x, 1e-7, 1e-5)) and slope <= 0.1 * change
    # What is left to gain may be lost in the loss's rounding, as it is where a constraint binds.
    is_spent = slope * np.fmin(1, distance) <= 100 * epsilon(x) * abs(value)
    if is_near or is_spent:
        return "converged"
    return "stalled" if beyond.is_finite else "nan"


@np.errstate(all="ignore")
def descend(
    evaluate: Evaluate,
    optimizer: Callable[[Evaluate, Point], Steps],
    x: np.ndarray,
    max_steps: int,
    tol: float,
    report: Callable[[int, str], None],
) -> Run:
    """The run from `x`, whose first step only evaluates that start."""
    best = last = evaluate(x)
    history, idle = [last.loss], 0
    if not last.is_finite:
        return Run(best._replace(loss=np.inf), history, "nan")
    steps = optimizer(evaluate, last)
    while idle < _IDLE_STEPS:
        report(len(history), f"loss {best.loss:.3g}")
        if len(history) >= max_steps:
            return Run(best, history, "max_steps")
        point, waits = next(steps, (last, False))
        history.append(point.loss)
        if not point.is_finite:
            return Run(best, history, "nan")
        rounding = 8 * epsilon(point.x) * abs(point.loss)
        is_same_point = (np.abs(point.x - last.x) <= tol * (1 + np.abs(point.x))).all()
        if not waits:
            idle = idle + 1 if is_same_point or abs(point.loss - last.loss) <= rounding else 0
        best = point if point.loss <= best.loss + epsilon(point.x) ** 0.8 * abs(point.loss) else best
        last = point
    return Run(best, history, _verdict(evaluate, best, tol))
