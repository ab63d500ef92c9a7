"""Solve `x - M x = b` for a transition matrix or a contraction `M`, from products alone and in little memory.

BiCGSTAB is quick on chains that mix slowly, but can wander on those that drift or cycle, where plain steps of the
chain never do harm. So whenever it stops gaining, plain steps take over for a while, and each gets longer turns.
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
    """An iterate, its true residual, and the products that are left."""

    x: Array
    residual: Array
    budget: Array


def noise(like: Array, seed: int) -> Array:
    """Fixed pseudo-random numbers of mean zero and variance one, in the shape of a vector."""
    bits = xp.arange(len(like), dtype=xp.uint32) + xp.uint32(seed * 0x9E3779B9 % 2**32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * xp.uint32(multiplier)
    return (((bits ^ (bits >> 16)) >> 8).astype(like.dtype) * 2.0**-23 - 1) * 3**0.5


def _inner(x: Array, y: Array) -> Array:
    return (x * y).sum()


def norm(x: Array) -> Array:
    """The Euclidean norm."""
    return xp.sqrt(_inner(x, x))


class _Search(NamedTuple):
    """The state of BiCGSTAB. `idle` counts the products since `best` was found."""

    best: Solution
    x: Array
    residual: Array
    direction: Array
    overlap: Array
    idle: Array


def _bicgstab(system: System, start: Solution, residual: Array, patience: Array) -> Solution:
    """The best iterate, with an estimate of its residual."""
    operator, _, size, goal = system

    def step(state: _Search) -> _Search:
        best, x, residual, direction, overlap, idle = state
        # A random shadow avoids the breakdowns that a chain's structure causes.
        shadow, image = noise(x, 1), operator(direction)
        along = overlap / _inner(shadow, image)
        half = residual - along * image
        turned = operator(half)
        length = _inner(turned, turned)
        across = _inner(turned, half) / xp.where(length > 0, length, 1)
        x, residual = x + along * direction + across * half, half - across * turned
        following, estimate = _inner(shadow, residual), size(residual)
        direction = residual + following / overlap * along / across * (direction - across * image)
        better = (estimate < best.residual / 2) | (estimate <= goal(x) / 2)
        best = Solution(
            xp.where(better, x, best.x), xp.where(better, estimate, best.residual), best.budget - 2
        )
        idle = xp.where(better, 0, xp.where(xp.isfinite(estimate), idle + 2, patience))
        return _Search(best, x, residual, direction, following, idle)

    def goes_on(state: _Search) -> Array:
        return (
            (state.idle < patience) & (state.best.budget > 2) & (state.best.residual > goal(state.best.x) / 2)
        )

    first = _Search(start, start.x, residual, residual, _inner(noise(residual, 1), residual), xp.int32(0))
    return loops.while_loop(goes_on, step, first).best


def iterate(system: System, budget: Array) -> Solution:
    """Iterate from the right-hand side until the goal, the floor that rounding sets, or the end of the budget."""
    operator, rhs, size, goal = system

    def turn(carry: tuple) -> tuple:
        before, plain, patience, claimed, _ = carry
        plain = xp.clip(plain, 0, before.budget - 1)

        def step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x = state[0] + xp.where(number > 0, _DAMPING * state[1], 0)
            return x, rhs - operator(x)

        x, residual = loops.fori_loop(xp.int32(0), plain + 1, step, (before.x, before.x))
        now = Solution(x, size(residual), before.budget - plain - 1)
        floored = claimed & ~(now.residual < before.residual / 2)
        done = ~(now.residual > goal(x)) | floored | (now.budget <= 0)
        found = _bicgstab(system, now, residual, xp.where(done, 0, patience))
        claimed = found.residual <= goal(found.x) / 2
        gained = claimed | (found.residual < now.residual / 100)
        patience = xp.where(gained, patience, 2 * patience)
        return found._replace(residual=now.residual), xp.where(gained, 0, patience), patience, claimed, done

    start, no = Solution(rhs, xp.full((), xp.inf, rhs.dtype), budget), xp.asarray(False)
    first = (start, xp.int32(0), xp.int32(_PATIENCE), no, no)
    return loops.while_loop(lambda carry: ~carry[-1], turn, first)[0]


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
        return xp.where(residual <= 8 * xp.maximum(1, 4 * epsilon(x) / tol) * goal(x), x * scale, xp.nan)

    # An operator with loops in it can be transposed only once it has been linearized.
    return lax.custom_linear_solve(jax.linearize(operator, xp.zeros_like(rhs))[1], rhs, run, run)
