"""Solve `x - M x = b` for a transition matrix or a contraction `M`, from products alone and in little memory.

BiCGSTAB is quick on chains that mix slowly, but can wander on those that drift or cycle, where plain steps of the
chain never do harm. So whenever it stops gaining, plain steps take over for a while, and each gets longer turns.

`iterate` alternates between the two, and `solve` adds the implicit derivative and a test of convergence. Its tolerance
is on a norm. `solve_by_entry`, at the end, is for solutions whose small entries matter too.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, epsilon

# How many products BiCGSTAB may at first go without halving the residual.
_PATIENCE = 40
# Plain steps are damped, so that a periodic chain settles too.
_DAMPING = 0.75
# So many rounds of `_refined` take its units through the whole range of the floating-point numbers.
_ROUNDS = 64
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


def roughly(operator: Operator, rhs: Array, max_products: int, tol: float | None = None) -> Array:
    """The solution of `operator(x) = rhs`, with no derivative. It is NaN unless it converged.

    The residual is to be below `tol` times the size of the solution and the right-hand side, which rounding allows
    however ill-conditioned the system is.
    """
    share = tol or by_precision(rhs, 1e-14, 2e-7)
    scale = xp.abs(rhs).max()
    rhs = rhs / xp.where(scale > 0, scale, 1)

    def goal(x: Array) -> Array:
        return share * (norm(rhs) + norm(x))

    x, residual, _ = iterate(System(operator, rhs, norm, goal), xp.int32(max_products))
    # The iteration may stop at the floor that rounding sets, so a residual a little above the goal is accepted.
    slack = 8 * xp.maximum(1, 4 * epsilon(x) / share)
    return xp.where(residual <= slack * goal(x), x * scale, xp.nan)


def solve(operator: Operator, rhs: Array, tol: float, max_products: int) -> Array:
    """As `roughly`, and differentiated implicitly."""
    run = partial(roughly, max_products=max_products, tol=tol)
    # An operator with loops in it can be transposed only once it has been linearized.
    _, linear = jax.linearize(operator, xp.zeros_like(rhs))
    return lax.custom_linear_solve(linear, rhs, run, run)


# --- Each entry to its own accuracy ---


class _Round(NamedTuple):
    """The state of `_refined`.

    Attributes:
        x: The iterate.
        units: The units in which its entries were last measured.
        error: The largest residual before the last correction, relative to the terms of its own equation.
        left: How many more rounds may be taken.
    """

    x: Array
    units: Array
    error: Array
    left: Array


def _largest(x: Array) -> Array:
    return xp.abs(x).max()


def _refined(operator: Operator, rhs: Array, start: Array, max_products: int) -> Array:
    """The solution, with each residual small beside the terms of its own equation, or else NaN.

    A solve is accurate only beside its largest entry. So each round measures every entry in units of its own size, and
    solves for a correction. Entries far below the largest are still noise, so the units shrink only so much a round.
    """
    tol = by_precision(rhs, 1e-14, 2e-7)
    allowed = by_precision(rhs, 1e-11, 4e-6)
    shrink = by_precision(rhs, 1e-10, 1e-4)
    least = xp.finfo(rhs.dtype).tiny / epsilon(rhs)

    def one_round(state: _Round) -> _Round:
        x = state.x
        image, image_of_sizes = loops.each(operator, xp.stack([x, xp.abs(x)]))
        terms = xp.abs(rhs) + xp.abs(x) + xp.abs(xp.abs(x) - image_of_sizes) + least / allowed
        error = _largest((rhs - image) / terms)
        is_needed = error > allowed
        # From a start of zero nothing is known of the sizes, so all entries take that of the largest.
        units = xp.maximum(
            terms, xp.where(x.any(), shrink * xp.minimum(state.units, terms.max()), terms.max())
        )
        # A system with a right-hand side of zero is solved at once.
        residual = xp.where(is_needed, (rhs - image) / units, 0)
        system = System(
            lambda w: operator(units * w) / units, residual, _largest, lambda w: tol * (1 + _largest(w))
        )
        found = iterate(system, xp.int32(max_products))
        growth = 1 + _largest(found.x)
        goes_on = is_needed & (found.residual <= shrink * growth)
        return _Round(x + units * found.x, units * growth, error, xp.where(goes_on, state.left - 1, 0))

    first = _Round(start, xp.full_like(rhs, xp.inf), xp.ones((), rhs.dtype), left=xp.int32(_ROUNDS))
    end = loops.while_loop(lambda state: state.left > 0, one_round, first)
    return xp.where(end.error <= 8 * allowed, end.x, xp.nan)


def solve_by_entry(
    operator: Operator, rhs: Array, max_products: int, guess: Callable[[bool, Array], Array] | None = None
) -> Array:
    """As `solve`, for an `M` with no negative entry. If `rhs` has one sign, each entry has its own relative accuracy.

    So has each entry of a derivative. `guess(transposed, rhs)` solves the system, or its transpose, roughly.
    """

    def run(transposed: bool, operator: Operator, rhs: Array) -> Array:
        # A tiny right-hand side is scaled up, away from underflow.
        scale = xp.where(rhs.any(), xp.minimum(_largest(rhs), 1), 1)
        start = xp.zeros_like(rhs) if guess is None else xp.nan_to_num(guess(transposed, rhs / scale))
        return scale * _refined(operator, rhs / scale, start, max_products)

    _, linear = jax.linearize(operator, xp.zeros_like(rhs))
    return lax.custom_linear_solve(linear, rhs, partial(run, False), partial(run, True))
