"""Judge grids for a small VAR by the chains that they give."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, diagonal, dot
from jaxdisc.base.programs import either, heavy, program, reached, repeat
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stationary import iterative
from jaxdisc.methods.assemble import Frame
from jaxdisc.methods.maxent import axes, joint
from jaxdisc.methods.maxent.choice import oblique, search
from jaxdisc.methods.maxent.choice.pinned import Grid
from jaxdisc.methods.maxent.choice.scores import NARROWEST
from jaxdisc.methods.maxent.choice.search import Choice
from jaxdisc.methods.maxent.placer import Aims, Request
from jaxdisc.methods.maxent.review import Shortfall
from jaxdisc.processes.linear import LinearSystem

# Roughly the multiplications that all trial chains together may take for one product each.
_BUDGET = 1e8
_MOST_TRIALS, _FEWEST_TRIALS, _OBLIQUE_TRIALS = 320, 4, 40
# Counting this share of the conditional error keeps large errors from winning because they cancel.
_CONDITIONAL_SHARE = 0.05
_NARROWING = (1, 0.8, 0.62, 0.45)
_AIMS = Aims(2, True)


class Outcome(NamedTuple):
    """The best choice so far, its covariance error, and that of the first start, which it must not exceed."""

    choice: Choice
    error: Array
    ceiling: Array


class _State(NamedTuple):
    """A search by trials: its outcome so far, the choice to try next and its number, and how far to move."""

    outcome: Outcome
    choice: Choice
    number: Array
    radius: Array


_both_sides = program("choosing the grid")(lambda spans: jnp.stack([spans, spans], axis=1))


def as_grid(shape: tuple[int, ...], choice: Choice) -> Grid:
    """The grid of a choice."""
    return Grid(shape, _both_sides(choice.spans), choice.rotation)


@program("trying grids", work=heavy)
def _judge(system: LinearSystem, chain: Chain, summary: Array) -> tuple[Array, Array]:
    """A chain's score, and its covariance error."""
    tolerance = by_precision(summary, 1e-11, 1e-6)
    law = iterative.iterate(
        iterative.Plan(chain._layout, block_elements(), (), tolerance, None, 600), chain.factors, None
    ).law
    deviations = chain.states[:, : len(system.mean)] - system.mean[None]
    truth = dot(system.transform, system.cov, system.transform.T)
    scale = jnp.sqrt(jnp.outer(diagonal(truth), diagonal(truth)))
    error = (jnp.abs(dot(deviations.T, law[:, None] * deviations) - truth) / scale).max()
    conditional = summary[Shortfall._fields.index("average_error")]
    return jnp.log(error + _CONDITIONAL_SHARE * conditional + by_precision(summary, 1e-9, 1e-5)), error


@program("trying grids", static=1)
def _begin(narrow: bool, starts: Choice) -> tuple[Choice, Array, _State]:
    """The choices to try first, the moves to make from the best after that, and the first state."""
    first, dtype = jax.tree.map(lambda x: x[0], starts), starts.spans.dtype
    if narrow:
        # The estimate behind the starts errs most where a coarse grid adds variance, which narrowing undoes.
        best = search.pick(jax.tree.map(lambda x: x[1:], starts))
        narrower = (jnp.maximum(factor * best.spans, NARROWEST) for factor in _NARROWING)
        starts = search.stack(first, *(best._replace(spans=spans) for spans in narrower))
    infinity = jnp.full((), jnp.inf, dtype)
    moves = search.moves(len(starts.score) + _MOST_TRIALS + 1, 1, len(first.spans), dtype)[:, 0]
    outcome = Outcome(first._replace(score=infinity), infinity, infinity)
    return starts, moves, _State(outcome, first, jnp.int32(0), jnp.full((), 0.3, dtype))


@program("trying grids", static=1)
def _advance(
    turns: bool, starts: Choice, moves: Array, state: _State, score: Array, its_error: Array
) -> _State:
    """Record a trial, and propose the next: a start while any is left, and then a neighbour of the best."""
    (best, error, ceiling), choice, number, radius = state
    count, better = len(starts.score), (score < best.score - 1e-3) & ~(its_error > ceiling)
    best, error = either(better, (choice._replace(score=score), its_error), (best, error))
    outcome = Outcome(best, error, jnp.where(number == 0, its_error, ceiling))
    radius = jnp.where(number < count, radius, jnp.minimum(radius * jnp.where(better, 1.5, 0.93), 0.6))
    # A search that has narrowed down without gain starts wide again.
    number, radius = number + 1, jnp.where(radius < 0.01, 0.5, radius)
    listed = jax.tree.map(lambda x: x[jnp.minimum(number, count - 1)], starts)
    nearby = search.neighbour(best, jnp.ones_like(best.zeros) if turns else None, radius * moves[number])
    return _State(outcome, either(number < count, listed, nearby), number, radius)


def _improve(
    system: LinearSystem, shape: tuple[int, ...], is_oblique: bool, starts: Choice, extra: int, wanted: Any
) -> Outcome:
    """Try the starts and `extra` neighbours, by the same programs that will build the chain."""
    frame, build = (
        Frame(Layout.of(shape), system.axes, block_elements()),
        joint.build_oblique if is_oblique else axes.build,
    )
    starts, moves, first = _begin(extra == 0, starts)

    def trial(state: _State) -> _State:
        built = build(
            frame, _AIMS, Request(system, as_grid(shape, state.choice)._replace(oblique=is_oblique))
        )
        return _advance(not is_oblique, starts, moves, state, *_judge(system, built.chain, built.measure()))

    return repeat(len(starts.score) + extra, wanted, trial, first).outcome


def best_rotated(system: LinearSystem, shape: tuple[int, ...], starts: Choice, wanted: Any) -> Outcome:
    """Try the starts, of which the first is the papers' grid, and as many neighbours as the budget allows."""
    extra = int(min(_BUDGET / (math.prod(shape) * math.prod(shape[: system.size])), _MOST_TRIALS))
    return _improve(system, shape, False, starts, extra if extra >= _FEWEST_TRIALS else 0, wanted)


@program("trying grids")
def _oblique_start(
    system: LinearSystem, sizes: tuple[int, ...], starts: Choice, wanted: Any
) -> tuple[Choice, Array]:
    schur = jax.tree.map(lambda x: x[1], starts)
    basis, usable = oblique.eigenbasis(system, schur.rotation)
    spans = 0.88 * oblique.ideal_spans(system, basis, jnp.asarray(sizes, basis.dtype))
    return search.stack(schur._replace(rotation=basis, spans=spans)), wanted & usable & schur.zeros.any()


@program("trying grids")
def _beats(other: Outcome, rotated: Outcome) -> Array:
    return (other.choice.score < rotated.choice.score - 1e-3) & ~(other.error > rotated.ceiling)


def best_oblique(
    system: LinearSystem, shape: tuple[int, ...], starts: Choice, rotated: Outcome, wanted: Any
) -> tuple[Outcome, Any]:
    """The better of `rotated` and the grid along the eigenvectors, if those are real, and whether it is the latter."""
    start, usable = _oblique_start(system, shape, starts, wanted)
    if not reached(usable):
        return rotated, False
    other = _improve(system, shape, True, start, _OBLIQUE_TRIALS - 1, usable)
    wins = _beats(other, rotated)
    return either(wins, other, rotated), wins
