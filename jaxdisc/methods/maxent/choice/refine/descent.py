"""Improve the spans and the basis of a VAR's grid by a random local search on a score in closed form.

The random steps are a fixed sequence, so the result is deterministic. Each search takes a flag `wanted`: under `jit`
a stage cannot be skipped, and so it runs zero iterations.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import negligible
from jaxdisc.base.programs import heavy, program
from jaxdisc.base.uniform import uniform
from jaxdisc.methods.maxent.choice.propose.bases import (
    Candidate,
    SearchOptions,
    ideal_spans,
    papers_grid,
    pick,
    stack,
    starting_grids,
)
from jaxdisc.methods.maxent.choice.score import estimates, feasibility
from jaxdisc.methods.maxent.choice.score.feasibility import Dynamics
from jaxdisc.methods.maxent.nodes.rotation import turn
from jaxdisc.processes.linear import LinearSystem


def moves(rounds: int, count: int, size: int, dtype: Any) -> Array:
    """`(rounds, count, size + 1, size)`: a fixed pseudo-random sequence of steps in the log spans and the angles."""
    seed, numbers = jnp.asarray([2017, 1995], jnp.uint32), jnp.arange(rounds, dtype=jnp.uint32)
    draws = uniform(seed, numbers, 2 * count * (size + 1) * size, jnp.float32).astype(dtype)
    direction, length = draws.reshape(rounds, 2, count, size + 1, size).swapaxes(0, 1)
    # Lengths vary widely, so that many moves are close to moves in one coordinate.
    return (2 * direction - 1) * length**2


def _neighbour(candidate: Candidate, planes: Array | None, move: Array) -> Candidate:
    """The candidate after one move, unscored. `planes` says in which planes the basis may turn."""
    candidate = candidate._replace(
        spans=jnp.maximum(candidate.spans * jnp.exp(move[0]), feasibility.NARROWEST)
    )
    if planes is None:
        return candidate
    rotation = turn(candidate.rotation, jnp.where(planes, move[1:], 0))
    return candidate._replace(
        rotation=rotation, zeros=candidate.zeros & ~((planes & candidate.zeros).any() & move.any())
    )


Score = Callable[[Dynamics, Array], tuple[Array, Array]]


def _descend(
    score: Score, system: Dynamics, starts: Candidate, free: bool | None, steps: Array, wanted: Any
) -> Candidate:
    """From each start, move to the best of a few neighbours, round after round. Kinks in the scores rule out gradients.

    `score(system, spans)` returns the spans, which it may mend, and their score. The bases turn in any plane if
    `free`, otherwise inside complex pairs, and not at all for `None`. A start's own score is added to its result, so
    a basis that is not allowed stays so.
    """
    steps = jnp.pad(steps, ((0, 0), (1, 0), (0, 0), (0, 0)))

    @jax.jit
    def scored(best: Candidate, planes: Array | None, move: Array) -> Candidate:
        near = _neighbour(best, planes, move)
        spans, value = score(system.rotated(near.rotation), near.spans)
        return near._replace(spans=spans, score=value)

    @jax.jit
    def one_round(
        best: Candidate, planes: Array | None, radius: Array, step: Array
    ) -> tuple[Candidate, Array]:
        near = jax.vmap(scored, (None, None, 0))(best, planes, radius * step)
        found = pick(near)
        return found, jnp.where(found.score < near.score[0], jnp.minimum(1.2 * radius, 1), 0.75 * radius)

    planes = None if free is None else free | ~starts.zeros
    each = jax.vmap(one_round, (0, 0, 0, None))
    found, _ = loops.fori_loop(
        0,
        jnp.where(wanted, len(steps), 0),
        lambda number, carry: each(carry[0], planes, carry[1], steps[number]),
        (starts, jnp.full_like(starts.score, 0.8)),
    )
    return found._replace(score=found.score + starts.score)


def _widened_score(moments: int, system: Dynamics, spans: Array) -> tuple[Array, Array]:
    spans = feasibility.widened(system, spans)
    return spans, feasibility.exactness(system, spans, moments)


def _work(options: SearchOptions, process: LinearSystem, sizes: Sequence[int], *_: Any) -> int:
    return 2 * options.longest * len(sizes) ** 3


def _turns(options: SearchOptions, system: Dynamics) -> Array:
    return moves(40 if options.free else 16, 12, len(system.sizes), system.sizes.dtype)


@program("searching for a grid", static=1, work=_work)
def search_spans(
    options: SearchOptions, process: LinearSystem, sizes: Sequence[int]
) -> tuple[Candidate, Candidate, Array]:
    """The best spans in the candidate bases as they are. Returns the best candidate, all, and whether none is exact."""
    system, size, dtype = Dynamics.of(process, sizes, options.longest), len(sizes), process.coefs.dtype
    starts = starting_grids(options, system)
    found = _descend(
        partial(_widened_score, options.moments), system, starts, None, moves(30, 4 * size, size, dtype), True
    )
    # Independent variables keep their own axes, each with the grid that it would have alone.
    coupling = jnp.abs(system.coefs * (1 - jnp.eye(size, dtype=dtype))[None]).max()
    alone = jax.tree.map(lambda x: x[0], starts)
    fits = (coupling <= negligible(system.coefs)) & (feasibility.margins(system, alone.spans) > 0).all()
    best = pick(stack(alone._replace(score=jnp.where(fits, -1, math.inf).astype(dtype)), found))
    return best, found._replace(score=starts.score), ~(best.score < feasibility.INEXACT) & process.valid()


@program("searching for a grid", static=1, work=_work)
def search_rotations(
    options: SearchOptions, process: LinearSystem, sizes: Sequence[int], starts: Candidate, wanted: Array
) -> tuple[Candidate, Candidate, Array]:
    """Turn the bases too. Returns the best candidate, the starts, and whether it was `wanted` and is not exact.

    Few VARs need it. Without it, 5 of 900 random ones lose their exact grid, and err by up to 0.05.
    If any basis is allowed, the papers' grid joins the starts, as the last.
    """
    system = Dynamics.of(process, sizes, options.longest)
    starts = stack(starts, papers_grid(system)) if options.free else starts
    best = pick(
        _descend(
            partial(_widened_score, options.moments),
            system,
            starts,
            options.free,
            _turns(options, system),
            wanted,
        )
    )
    return best, starts, wanted & ~(best.score < feasibility.INEXACT)


@program("searching for a grid", static=1, work=heavy)
def search_estimates(
    options: SearchOptions, process: LinearSystem, sizes: Sequence[int], starts: Candidate, wanted: Array
) -> tuple[Candidate, Array, Candidate]:
    """Minimize the estimated error. Returns the best grid, its error, and a stack of starts for trial chains.

    The stack is the last of `starts`, and then the best grid from each start. Trials from these end with a third of
    the error that they reach without this search, on three variables.
    """
    system = Dynamics.of(process, sizes, options.longest, gains=True)

    def estimated(turned: Dynamics, spans: Array) -> tuple[Array, Array]:
        return spans, jnp.log(estimates.error(turned, spans) + 1e-12)

    papers = jax.tree.map(lambda x: x[-1], starts)
    starts = starts._replace(spans=ideal_spans(options, system, starts.rotation))
    found = _descend(estimated, system, starts, options.free, _turns(options, system), wanted)
    best = pick(found)
    return best, jnp.exp(best.score), stack(papers, found)
