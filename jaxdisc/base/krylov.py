"""Solve `x - M x = b` for a transition matrix or a contraction `M`, from products alone and in little memory.

BiCGSTAB is quick on chains that mix slowly, but can wander on those that drift or cycle, where plain steps of the
chain never do harm. So whenever it stops gaining, plain steps take over for a while, and each gets longer turns.

`iterate` alternates between the two, and `solve` adds the implicit derivative and a test of convergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import epsilon

# How many products BiCGSTAB may at first go without halving the residual.
_PATIENCE = 40
# Plain steps are damped, so that a periodic chain settles too.
_DAMPING = 0.75
Operator = Callable[[Array], Array]


class System(NamedTuple):
    """A linear system.

    Attributes:
        operator: Gives `x - M x`.
        rhs: The right-hand side.
        size: The norm in which residuals are measured.
        goal: Gives the residual that is small enough at an iterate.
    """

    operator: Operator
    rhs: Array
    size: Callable[[Array], Array]
    goal: Callable[[Array], Array]


class Solution(NamedTuple):
    """An iterate, the size of its true residual, and the number of products that may still be spent."""

    x: Array
    residual: Array
    budget: Array


def noise(like: Array, seed: int) -> Array:
    """Fixed pseudo-random numbers of mean zero and variance one, in the shape of the vector `like`."""
    # Each index is hashed by shifts and multiplications, which give the same bits in NumPy and in JAX.
    bits = xp.arange(len(like), dtype=xp.uint32) + xp.uint32(seed * 0x9E3779B9 % 2**32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * xp.uint32(multiplier)
    # The top 24 bits, which a float32 holds exactly, make a uniform number on [-1, 1). Its variance is a third.
    bits = (bits ^ (bits >> 16)) >> 8
    return (bits.astype(like.dtype) * 2.0**-23 - 1) * 3**0.5


def _inner(x: Array, y: Array) -> Array:
    return (x * y).sum()


def norm(x: Array) -> Array:
    """The Euclidean norm."""
    return xp.sqrt(_inner(x, x))


class _Search(NamedTuple):
    """The state of BiCGSTAB.

    `overlap` is the residual's inner product with the shadow. `idle` counts the products since `best` was found.
    """

    best: Solution
    x: Array
    residual: Array
    direction: Array
    overlap: Array
    idle: Array


def _bicgstab(system: System, start: Solution, residual: Array, patience: Array) -> Solution:
    """Run BiCGSTAB until it has spent `patience` products without a gain, or has reached half of the goal.

    Returns the best iterate, with an estimate of its residual. The estimate comes from a recurrence, and can drift
    away from the true residual.
    """
    operator, _, size, goal = system

    def step(state: _Search) -> _Search:
        best, x, residual, direction, overlap, idle = state
        # A random shadow avoids the breakdowns that a chain's structure causes.
        shadow = noise(x, 1)

        # The first half of the step goes along the direction, until the residual is orthogonal to the shadow.
        image = operator(direction)
        alpha = overlap / _inner(shadow, image)
        half = residual - alpha * image

        # The second half goes along that residual, by the length that leaves the smallest one.
        half_image = operator(half)
        squared_norm = _inner(half_image, half_image)
        omega = _inner(half_image, half) / xp.where(squared_norm > 0, squared_norm, 1)
        x = x + alpha * direction + omega * half
        residual = half - omega * half_image

        next_overlap = _inner(shadow, residual)
        estimate = size(residual)
        beta = next_overlap / overlap * alpha / omega
        direction = residual + beta * (direction - omega * image)

        better = (estimate < best.residual / 2) | (estimate <= goal(x) / 2)
        best = Solution(
            x=xp.where(better, x, best.x),
            residual=xp.where(better, estimate, best.residual),
            budget=best.budget - 2,
        )
        # A breakdown uses up all the patience at once.
        idle = xp.where(xp.isfinite(estimate), idle + 2, patience)
        idle = xp.where(better, 0, idle)
        return _Search(best, x, residual, direction, next_overlap, idle)

    def goes_on(state: _Search) -> Array:
        best = state.best
        return (state.idle < patience) & (best.budget > 2) & (best.residual > goal(best.x) / 2)

    overlap = _inner(noise(residual, 1), residual)
    first = _Search(start, start.x, residual, direction=residual, overlap=overlap, idle=xp.int32(0))
    return loops.while_loop(goes_on, step, first).best


class _Turn(NamedTuple):
    """The state of `iterate` between turns. A turn takes some plain steps, and then runs BiCGSTAB.

    Attributes:
        solution: The iterate, with the last true residual that was measured.
        plain_steps: How many plain steps the next turn begins with.
        patience: How many products BiCGSTAB may then go without a gain.
        claimed: Whether BiCGSTAB's own estimate says that it reached the goal.
        done: Whether to stop.
    """

    solution: Solution
    plain_steps: Array
    patience: Array
    claimed: Array
    done: Array


def iterate(system: System, budget: Array) -> Solution:
    """Iterate from the right-hand side until the goal, the floor that rounding sets, or the end of the budget."""
    operator, rhs, size, goal = system

    def plain_step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Step zero does not move, and only measures the true residual.
        x, residual = state
        x = x + xp.where(number > 0, _DAMPING * residual, 0)
        return x, rhs - operator(x)

    def turn(state: _Turn) -> _Turn:
        before, plain_steps, patience, claimed, _ = state
        plain_steps = xp.clip(plain_steps, 0, before.budget - 1)
        x, residual = loops.fori_loop(xp.int32(0), plain_steps + 1, plain_step, (before.x, before.x))
        now = Solution(x, size(residual), before.budget - plain_steps - 1)

        # If BiCGSTAB claimed the goal but the true residual has not even halved, rounding allows no better.
        # The comparisons are negated so that NaN ends the iteration too.
        at_floor = claimed & ~(now.residual < before.residual / 2)
        at_goal = ~(now.residual > goal(x))
        done = at_goal | at_floor | (now.budget <= 0)

        found = _bicgstab(system, now, residual, xp.where(done, 0, patience))
        claimed = found.residual <= goal(found.x) / 2
        gained = claimed | (found.residual < now.residual / 100)

        # After a turn with little gain, both methods get longer turns.
        patience = xp.where(gained, patience, 2 * patience)
        plain_steps = xp.where(gained, 0, patience)
        return _Turn(found._replace(residual=now.residual), plain_steps, patience, claimed, done)

    start = Solution(rhs, xp.full((), xp.inf, rhs.dtype), budget)
    no = xp.asarray(False)
    first = _Turn(start, plain_steps=xp.int32(0), patience=xp.int32(_PATIENCE), claimed=no, done=no)
    return loops.while_loop(lambda state: ~state.done, turn, first).solution


def solve(operator: Operator, rhs: Array, tol: float, max_products: int) -> Array:
    """The solution of `operator(x) = rhs`, differentiated implicitly. It is NaN unless it converged.

    The residual is to be below `tol` times the size of the solution and the right-hand side, which rounding allows
    however ill-conditioned the system is.
    """

    def run(operator: Operator, rhs: Array) -> Array:
        scale = xp.abs(rhs).max()
        rhs = rhs / xp.where(scale > 0, scale, 1)

        def goal(x: Array) -> Array:
            return tol * (norm(rhs) + norm(x))

        x, residual, _ = iterate(System(operator, rhs, norm, goal), xp.int32(max_products))
        # The iteration may stop at the floor that rounding sets, so a residual a little above the goal is accepted.
        slack = 8 * xp.maximum(1, 4 * epsilon(x) / tol)
        return xp.where(residual <= slack * goal(x), x * scale, xp.nan)

    # An operator with loops in it can be transposed only once it has been linearized.
    _, linear = jax.linearize(operator, xp.zeros_like(rhs))
    return lax.custom_linear_solve(linear, rhs, run, run)
