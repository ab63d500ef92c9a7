"""Improve a grid by building its chain and those of its neighbours.

All the trials are one program, so that a device does not wait for the host after each step.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.checks import committed_device
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.programs import heavy, program
from jaxdisc.base.tracing import either, is_eager
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stationary.solve import approximate_law
from jaxdisc.methods import measure
from jaxdisc.methods.frame import Frame
from jaxdisc.methods.maxent import axes, oblique_rows
from jaxdisc.methods.maxent.choice.refine import descent
from jaxdisc.methods.maxent.choice.score.feasibility import NARROWEST
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.nodes.rotation import turn
from jaxdisc.methods.maxent.request import Request, SolverOptions
from jaxdisc.methods.maxent.shortfall import Built
from jaxdisc.processes.markov import MarkovProcess

# Roughly the multiplications that all trial chains together may take for one product each.
_BUDGET = 6e7
MOST_TRIALS = 120


class Outcome(NamedTuple):
    """A grid and its score."""

    grid: Grid
    score: Array


class _State(NamedTuple):
    """The best trial so far, the grid to try next and its number, and how far to move."""

    best: Outcome
    grid: Grid
    number: Array
    radius: Array


def build(process: MarkovProcess, grid: Grid) -> Built:
    """The chain of a prepared process with two moments, in factors whose shapes do not depend on the grid."""
    frame = Frame(Layout(grid.shape, tuple(x.given for x in process.axes)), process.axes, block_elements())
    return (oblique_rows.build_oblique if grid.oblique else axes.build)(
        frame, SolverOptions(2, True), Request(process, grid)
    )


def affordable(shape: tuple[int, ...]) -> int:
    """How many trials a grid of this shape is worth."""
    return int(min(_BUDGET / math.prod(shape) ** 2, MOST_TRIALS))


def _moved(grid: Grid, moving: tuple[int, ...], move: Array) -> Grid:
    """The grid after a step, of shape `(K + 2, K)`, in the log spans, the bends and the angles of the moving axes."""
    move = jnp.where(jnp.asarray([[k in moving for k in range(len(grid.spans))]]), move, 0)
    grid = grid._replace(
        spans=jnp.maximum(grid.spans * jnp.exp(move[0])[:, None], jnp.minimum(grid.spans, NARROWEST))
    )
    if grid.bends is not None:
        grid = grid._replace(bends=jnp.clip(grid.bends + 3 * move[1], 0, 9))
    return (
        grid
        if grid.rotation is None or grid.oblique
        else grid._replace(rotation=turn(grid.rotation, move[2:]))
    )


def _advance(
    moving: tuple[int, ...], starts: Grid, moves: Array, state: _State, errors: Array, share: float
) -> _State:
    """Record a trial, and propose the next: a start while any is left, and then a neighbour of the best."""
    (best, grid, number, radius), count = state, len(starts.spans)
    score = (errors[0] + by_precision(errors, 1e-9, 1e-5)) ** share * (errors[1] + 0.01) ** (1 - share)
    better = score < 0.999 * best.score
    best = either(better, Outcome(grid, score), best)
    radius = jnp.where(number < count, radius, jnp.minimum(radius * jnp.where(better, 1.5, 0.93), 0.6))
    # A search that has narrowed down without gain starts wide again.
    number, radius = number + 1, jnp.where(radius < 0.02, 0.5, radius)
    listed = jax.tree.map(lambda x: x[jnp.minimum(number, count - 1)], starts)
    nearby = _moved(best.grid, moving, radius * moves[jnp.maximum(number - count, 0)])
    return _State(best, either(number < count, listed, nearby), number, radius)


@program("trying grids", static=1, work=heavy)
def improve(
    moving: tuple[int, ...], process: MarkovProcess, starts: Grid, extra: int, wanted: Any, share: float
) -> Outcome:
    """The best of a stack of grids and of `extra` neighbours. Unless `wanted`, it is the first, untried.

    Args:
        moving: The free axes whose nodes may move.
        process: A prepared process.
        starts: The stack.
        extra: How many neighbours to try.
        wanted: A flag, which may be traced.
        share: The weight of `Accuracy.error` in a geometric mean with the unconditional error alone.
    """
    first, (count, size, _), dtype = (
        jax.tree.map(lambda x: x[0], starts),
        starts.spans.shape,
        starts.spans.dtype,
    )
    moves, true = (
        descent.moves(MOST_TRIALS + 1, 1, size + 1, dtype)[:, 0, :, :size],
        measure.closed_form(process),
    )

    def trial(_: Array, state: _State) -> _State:
        chain = build(process, state.grid).chain
        found = measure.measure(chain, approximate_law(chain._layout, chain.factors), process)
        return _advance(
            moving, starts, moves, state, measure.errors(true, found.moments, found.conditional), share
        )

    start = _State(
        Outcome(first, jnp.full((), jnp.inf, dtype)), first, jnp.int32(0), jnp.full((), 0.3, dtype)
    )
    return loops.fori_loop(0, jnp.where(wanted, count + extra, 0), trial, start).best


def precompile(moving: tuple[int, ...], process: MarkovProcess, like: Any, count: int, wanted: Any) -> None:
    """Have `improve` compiled on another core, for a stack of `count` grids like those in the stack `like`."""
    if not is_eager():
        return

    def resized(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (count, *x.shape[1:]), x.dtype, sharding=x.sharding if x.committed else None
        )

    starts = jax.tree.map(resized, like)
    key = (jax.tree.structure((process, like)), like.spans.dtype, count, committed_device(like))
    improve.precompile(key, lambda: (moving, process, starts, 0, wanted, 1.0))
