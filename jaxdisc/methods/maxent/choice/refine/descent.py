"""The one search that refines a grid: a random descent whose steps lengthen after a gain and shorten otherwise.

Scores have kinks wherever a row stops being feasible, which rules out gradients. The random steps are a fixed sequence,
so the result is deterministic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.tracing import either
from jaxdisc.base.uniform import uniform
from jaxdisc.methods.maxent.choice.score.feasibility import NARROWEST
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.nodes.rotation import turn

# A score must fall by this much to count, so that rounding, and with it the user's units, cannot steer the search.
LEAST_GAIN = 1e-3


class Scored(NamedTuple):
    """A grid and its score, or a stack of each. Lower is better."""

    grid: Grid
    score: Array


def member(stack: Any, index: Any) -> Any:
    """One of a stack of pytrees."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), stack
    )


def as_stack(tree: Any) -> Any:
    """A stack of one."""
    return jax.tree.map(lambda x: x[None], tree)


def joined(*stacks: Any) -> Any:
    """One stack from several."""
    return jax.tree.map(lambda *parts: lax.concatenate(parts, 0), *stacks)


def best_of(stack: Scored) -> Scored:
    """The member with the least score. Ties go to the earliest, whatever the rounding."""
    tie_break = by_precision(stack.score, 1e-7, 1e-3) * lax.iota(stack.score.dtype, len(stack.score))
    scores = stack.score + tie_break
    return member(stack, lax.argmin(jnp.where(scores < jnp.inf, scores, jnp.inf), 0, jnp.int32))


def random_steps(rounds: int, count: int, size: int, dtype: Any) -> Array:
    """`(rounds, count, size + 1, size)` numbers between -1 and 1."""
    seed, numbers = jnp.asarray([2017, 1995], jnp.uint32), jnp.arange(rounds, dtype=jnp.uint32)
    draws = uniform(seed, numbers, 2 * count * (size + 1) * size, jnp.float32).astype(dtype)
    direction, length = draws.reshape(rounds, 2, count, size + 1, size).swapaxes(0, 1)
    # Lengths vary widely, so that many steps are close to steps in one coordinate.
    return (2 * direction - 1) * length**2


def moved(grid: Grid, step: Array, planes: Any = None) -> Grid:
    """The grid after a step, which has a column for each of the `K` free axes.

    Its first row moves the log spans, its second any bends, and its last `K` turn the axes. They turn only in the
    `planes` that a `(K, K)` mask allows, and without one not at all.
    """
    narrowest = grid.spans.clip(max=NARROWEST)
    grid = grid._replace(spans=jnp.maximum(grid.spans * jnp.exp(step[0])[:, None], narrowest))
    if grid.bends is not None:
        grid = grid._replace(bends=jnp.clip(grid.bends + 3 * step[1], 0, 9))
    if planes is None or grid.rotation is None:
        return grid
    angles = jnp.where(planes, step[-len(grid.spans) :], 0)
    zeros = grid._zeros & ~(grid._zeros & (angles != 0)).any()
    return grid._replace(rotation=turn(grid.rotation, angles), _zeros=zeros)


def descend(
    after: Callable[[Grid, Array], Scored], starts: Grid, steps: Array, rounds: Any, wanted: Any
) -> Scored:
    """Score each of a stack of grids, and then take `rounds` steps, each from the best grid so far.

    `after(grid, step)` scores the grid that a step leads to. Under jit a stage cannot be skipped, so unless it is
    `wanted` it runs zero iterations, and returns the first start with an infinite score.
    """
    count, dtype = len(starts.spans), steps.dtype

    def one_round(number: Array, state: tuple[Scored, Array]) -> tuple[Scored, Array]:
        (best, radius), is_start = state, number < count
        origin = either(is_start, member(starts, jnp.minimum(number, count - 1)), best.grid)
        found = after(origin, jnp.where(is_start, 0, radius) * member(steps, jnp.maximum(number - count, 0)))
        gains = found.score < best.score - LEAST_GAIN
        radius = jnp.where(is_start, radius, jnp.minimum(radius * jnp.where(gains, 1.5, 0.93), 0.6))
        # A search that has narrowed down without gain starts wide again.
        return either(gains, found, best), jnp.where(radius < 0.02, 0.5, radius)

    first = Scored(member(starts, 0), jnp.full((), jnp.inf, dtype)), jnp.full((), 0.3, dtype)
    return loops.fori_loop(0, jnp.where(wanted, count + rounds, 0), one_round, first)[0]
