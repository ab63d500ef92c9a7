"""The automatic grid for a given number of points on each axis: propose, score and refine.

Refinement has stages. Each runs, and is compiled, only if the one before leaves rows short.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced
from jaxdisc.base.programs import program
from jaxdisc.base.tracing import either, is_eager, reached
from jaxdisc.methods.maxent.choice.propose.bases import rotated_grid
from jaxdisc.methods.maxent.choice.refine import descent, log_variance, rotated, trials, uneven
from jaxdisc.methods.maxent.nodes import oblique
from jaxdisc.methods.maxent.nodes.pinned import Grid, by_rule, kept_triangular
from jaxdisc.methods.maxent.request import SHORT, Built
from jaxdisc.methods.sweep import deferred
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess

_DOING = "choosing the grid"
_OBLIQUE_TRIALS = 40
# Says whether to call a stage, given a flag for whether it is wanted. See `tracing.reached`.
Reached = Callable[[Any], bool]


class Chosen(NamedTuple):
    """A grid, its estimated error if it may be inexact, and its chain with two moments if the search built that."""

    grid: Any
    estimate: Any = None
    built: Built | None = None


@program(_DOING, static=2)
def _by_rule(shape: tuple[int, ...], moments: int, process: MarkovProcess) -> tuple[Grid, Array]:
    return by_rule(process.system(), shape, moments), log_variance.is_lopsided(process, shape)


@program(_DOING, static=1)
def _oblique_start(
    shape: tuple[int, ...], system: LinearSystem, starts: Grid, wanted: Any
) -> tuple[Grid, Array]:
    """A stack with the grid along the eigenvectors, and whether those are real and it is `wanted`."""
    schur = descent.member(starts, 1)
    basis, usable = oblique.eigenbasis(system, schur.rotation)
    spans = 0.88 * oblique.ideal_spans(system, basis, jnp.asarray(shape, basis.dtype))
    grid = rotated_grid(basis, spans, schur._zeros)._replace(shape=shape, _oblique=True)
    return descent.as_stack(grid), wanted & usable & schur._zeros.any()


_beats = program(_DOING)(lambda first, second: first < second - descent.LEAST_GAIN)


def _for_var(shape: tuple[int, ...], moments: int, system: LinearSystem, reached: Reached) -> Chosen:
    """A VAR's grid. If it could be oblique, `_traced_oblique` says whether it is."""
    n_states, sizes = math.prod(shape), shape[: system.size]
    options = rotated.SearchOptions.of(system, shape, moments)
    may_be_oblique = system.gaussian and len(shape) == moments == 2 and n_states <= thresholds.OBLIQUE

    def chosen(grid: Grid, estimate: Any = None, is_oblique: Any = False) -> Chosen:
        flag = is_oblique if may_be_oblique else None
        return Chosen(grid._replace(shape=shape, _traced_oblique=flag), estimate)

    best, starts, inexact = rotated.search_spans(options, system, sizes)
    if not reached(inexact):
        return chosen(best)
    if n_states > thresholds.ANY_ROTATION:
        nearest, _, estimate = rotated.search_estimates(options, system, sizes, starts, inexact)
        return chosen(either(inexact, nearest, best), estimate)

    # The trial chains compile on other cores while the estimate does on this one.
    eigen, usable = _oblique_start(shape, system, starts.grid, inexact) if may_be_oblique else (None, False)
    if tries_oblique := reached(usable):
        trials.precompile(system, eigen, 1, usable)
    trials.precompile(system, starts.grid._replace(shape=shape), len(starts.score) + 2, inexact)
    _, near, estimate = rotated.search_estimates(options, system, sizes, starts, inexact)
    moving, rounds = (True,) * system.size, trials.affordable(shape)
    tried = trials.improve(moving, system, near._replace(shape=shape), rounds, inexact, 1.0)
    best = either(inexact, tried.grid, best._replace(shape=shape))
    if not tries_oblique:
        return chosen(best, estimate)
    other = trials.improve(moving, system, eigen, _OBLIQUE_TRIALS, usable, 1.0)
    wins = _beats(other.score, tried.score)
    return chosen(either(wins, other.grid._replace(_oblique=False), best), estimate, wins)


def may_bend(process: MarkovProcess, shape: tuple[int, ...]) -> bool:
    """Whether uneven nodes are searched, should the even ones leave rows short."""
    return bool(process.volatile_axes) and math.prod(shape) <= thresholds.ANY_ROTATION


def run_stages(
    shape: tuple[int, ...], moments: int, weight: float, process: Any, reached: Reached = reached
) -> Chosen:
    """The grid of a prepared process. A VAR's has the same arrays whichever stage its search ends at."""
    if is_rotatable(process):
        found = _for_var(shape, moments, process, reached)
    else:
        grid, lopsided = _by_rule(shape, moments, process)
        if process.log_variance_axis is not None and reached(lopsided):
            grid = log_variance.with_mean_variance(process, grid, lopsided)
        found = Chosen(grid)
    if not may_bend(process, shape):
        return found
    even = trials.build(process, found.grid)
    if reached(short := (even.status if is_traced(even.status) else even.status.item()) == SHORT):
        return found._replace(grid=uneven.bent(process, found.grid, short, weight))
    return found if is_traced(short) else found._replace(built=even)


_run_stages_traced = jax.jit(run_stages, static_argnums=(0, 1, 2))


def choose(
    process: MarkovProcess, shape: tuple[int, ...], moments: int, weight: float = uneven.WEIGHT
) -> Chosen:
    """The automatic grid of this shape. Under changing volatility, `weight` is as in `trials.improve`."""
    traced = is_traced(process)
    system = prepared(lax.stop_gradient(process) if traced else process)
    # Under `grad` alone a program's results are concrete, so stages can still be skipped.
    staged = is_traced(system) or (not is_eager() and is_traced(_beats(0.0, 0.0)))
    if traced and (given := deferred.answer(deferred.Question(shape, moments, system))):
        grid, estimate, built = given, None, None
    else:
        grid, estimate, built = (_run_stages_traced if staged else run_stages)(shape, moments, weight, system)
    if not staged and grid._traced_oblique is not None:
        grid = grid._replace(_oblique=bool(grid._traced_oblique), _traced_oblique=None)
    return Chosen(kept_triangular(system, grid), estimate, None if traced else built)
