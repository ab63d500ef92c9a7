"""The automatic grid for a given number of points on each axis: propose, score and refine.

Refinement has stages. Each is compiled only if the one before leaves rows short.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced
from jaxdisc.base.linalg import by_precision, dot, solve
from jaxdisc.base.programs import program
from jaxdisc.base.tracing import either, is_eager, reached
from jaxdisc.methods.maxent.choice import deferred
from jaxdisc.methods.maxent.choice.propose.bases import (
    Candidate,
    SearchOptions,
    stack,
)
from jaxdisc.methods.maxent.choice.refine import descent, log_variance, trials, uneven
from jaxdisc.methods.maxent.nodes import oblique
from jaxdisc.methods.maxent.nodes.pinned import Grid, Triangular, Undecided, by_rule
from jaxdisc.methods.maxent.shortfall import Built
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess

_DOING = "choosing the grid"
_OBLIQUE_TRIALS = 40


class Chosen(NamedTuple):
    """A grid.

    Attributes:
        estimate: Its estimated error, if it is too large to be tried and may be inexact.
        built: Its chain with two moments, if the search has built that.
    """

    grid: Any
    estimate: Any = None
    built: Built | None = None


class Found(NamedTuple):
    """Where a search ended, in arrays whose shapes do not depend on the stage.

    Attributes:
        zeros: For a rotated grid, where the coefficients are zero.
        oblique: Whether the axes are eigenvectors, or `None` if they cannot be.
    """

    grid: Grid
    zeros: Any = None
    oblique: Any = None
    estimate: Any = None
    built: Built | None = None


# Says whether to run a stage, given whether it is wanted.
Reached = Callable[[Any], bool]


@program(_DOING, static=2)
def _by_rule(shape: tuple[int, ...], moments: int, process: MarkovProcess) -> tuple[Grid, Array]:
    return by_rule(process.system(), shape, moments), log_variance.is_lopsided(process, shape)


_both_sides = program(_DOING)(lambda spans: jnp.stack([spans, spans], axis=-1))


def _as_grid(shape: tuple[int, ...], candidate: Candidate) -> Grid:
    return Grid(shape, _both_sides(candidate.spans), candidate.rotation)


@program(_DOING)
def _distinct_roots(system: LinearSystem, rotation: Array, zeros: Array) -> Array:
    """Whether the zeros can be kept as the coefficients move, which needs distinct roots across blocks."""
    form = dot(rotation.T, system.coefs, rotation)
    identity, mask = jnp.eye(len(form), dtype=form.dtype), zeros.reshape(-1)
    sylvester = jnp.kron(form, identity) - jnp.kron(identity, form.T)
    restricted = jnp.where(mask[:, None] & mask[None], sylvester, jnp.diag(~mask).astype(form.dtype))
    inverse = solve(restricted, jnp.eye(len(mask), dtype=form.dtype))
    return jnp.abs(inverse).max() < by_precision(form, 1e6, 1e3)


def triangular(system: LinearSystem, grid: Grid, zeros: Array) -> Grid:
    """A large grid in a Schur basis, made to turn with the parameters so that the coefficients in `zeros` stay zero."""
    size = len(grid.shape)
    if math.prod(grid.shape) <= thresholds.ANY_ROTATION or size > system.size:
        return grid
    if is_traced(zeros):
        # Which axes form complex pairs is not known yet, so every axis may depend on the next.
        return Triangular(grid, zeros, tuple(min(k + 2, size) for k in range(size)))
    if _distinct_roots(system, grid.rotation, zeros):
        return Triangular(grid, zeros, tuple(row.count(False) for row in zeros.tolist()))
    return grid


def pinned(system: LinearSystem, shape: tuple[int, ...], candidate: Candidate) -> Grid:
    """A candidate as a `Grid`."""
    return triangular(system, _as_grid(shape, candidate), candidate.zeros)


def options_for(system: LinearSystem, shape: tuple[int, ...], moments: int) -> SearchOptions:
    """The options of a search. A large chain needs a Schur basis for fast products, unless it has two axes or lags."""
    free = math.prod(shape) <= thresholds.ANY_ROTATION or len(shape) == 2 or len(shape) > system.size
    return SearchOptions.of(shape[: system.size], moments, free)


@program(_DOING, static=1)
def _oblique_start(
    shape: tuple[int, ...], system: LinearSystem, starts: Candidate, wanted: Any
) -> tuple[Grid, Array]:
    """A stack with the grid along the eigenvectors, and whether those are real and it is `wanted`."""
    schur = jax.tree.map(lambda x: x[1], starts)
    basis, usable = oblique.eigenbasis(system, schur.rotation)
    spans = 0.88 * oblique.ideal_spans(system, basis, jnp.asarray(shape, basis.dtype))
    grid = _as_grid(shape, stack(schur._replace(rotation=basis, spans=spans)))
    return grid._replace(oblique=True), wanted & usable & schur.zeros.any()


_beats = program(_DOING)(lambda first, second: first < 0.999 * second)


def _by_trials(
    shape: tuple[int, ...],
    options: SearchOptions,
    system: LinearSystem,
    starts: Candidate,
    wanted: Any,
    may_be_oblique: bool,
) -> tuple[Grid, Any, Array]:
    """The best inexact grid that trials find, whether it is oblique, and the least estimated error."""
    moving, extra = tuple(range(system.size)), trials.affordable(shape)
    eigen, usable = _oblique_start(shape, system, starts, wanted) if may_be_oblique else (None, False)
    # The trials compile on other cores while the estimates do here.
    if tries_oblique := reached(usable):
        trials.precompile((0, 1), system, eigen, 1, usable)
    trials.precompile(moving, system, _as_grid(shape, starts), len(starts.score) + 1, wanted)
    _, estimate, near = descent.search_estimates(options, system, shape[: system.size], starts, wanted)
    rotated = trials.improve(moving, system, _as_grid(shape, near), extra, wanted, 1.0)
    if not tries_oblique:
        return rotated.grid, False if may_be_oblique else None, estimate
    other = trials.improve((0, 1), system, eigen, _OBLIQUE_TRIALS, usable, 1.0)
    wins = _beats(other.score, rotated.score)
    return either(wins, other.grid._replace(oblique=False), rotated.grid), wins, estimate


def _rotated(shape: tuple[int, ...], moments: int, system: LinearSystem, reached: Reached) -> Found:
    """A VAR's grid: refine the spans, then the basis too, and if neither gives an exact grid, minimize the error."""
    sizes, options = shape[: system.size], options_for(system, shape, moments)
    may_be_oblique = system.gaussian and len(shape) == moments == 2 and math.prod(shape) <= thresholds.OBLIQUE

    def found(candidate: Candidate) -> Found:
        return Found(_as_grid(shape, candidate), candidate.zeros, False if may_be_oblique else None)

    best, starts, unsolved = descent.search_spans(options, system, sizes)
    if not reached(unsolved):
        return found(best)
    turned, starts, inexact = descent.search_rotations(options, system, sizes, starts, unsolved)
    best = either(unsolved, turned, best)
    if not reached(inexact):
        return found(best)
    if math.prod(shape) > thresholds.ANY_ROTATION:
        nearest, estimate, _ = descent.search_estimates(options, system, sizes, starts, inexact)
        return found(either(inexact, nearest, best))._replace(estimate=estimate)
    grid, is_oblique, estimate = _by_trials(shape, options, system, starts, inexact, may_be_oblique)
    return Found(either(inexact, grid, _as_grid(shape, best)), best.zeros, is_oblique, estimate)


def may_bend(process: MarkovProcess, shape: tuple[int, ...]) -> bool:
    """Whether uneven nodes are searched, should the even ones leave rows short."""
    return bool(process.volatile_axes) and math.prod(shape) <= thresholds.ANY_ROTATION


def find(
    shape: tuple[int, ...], moments: int, share: float, process: Any, reached: Reached = reached
) -> Found:
    """Run the stages of the search on a prepared process."""
    if is_rotatable(process):
        found = _rotated(shape, moments, process, reached)
    else:
        grid, lopsided = _by_rule(shape, moments, process)
        if process.log_variance_axis is not None and reached(lopsided):
            grid = log_variance.with_mean_variance(process, grid, lopsided)
        found = Found(grid)
    if not may_bend(process, shape):
        return found
    even = trials.build(process, found.grid)
    least: Any = (
        even.min_moments_matched if is_traced(even.min_moments_matched) else even.min_moments_matched.item()
    )
    if reached(short := (least >= 0) & (least < 2)):
        return found._replace(grid=uneven.bent(process, found.grid, short, share))
    return found if is_traced(least) else found._replace(built=even)


_find_traced = jax.jit(find, static_argnums=(0, 1, 2))


def _is_staged(system: Any) -> bool:
    """Whether results will be traced. Under `grad` alone they are not, and stages can still be skipped."""
    return is_traced(system) or (not is_eager() and is_traced(_both_sides(0.0)))


def choose(
    process: MarkovProcess, shape: tuple[int, ...], moments: int, share: float = uneven.SHARE
) -> Chosen:
    """The automatic grid of this shape. Under changing volatility, `share` is as in `trials.improve`."""
    system = prepared(lax.stop_gradient(process) if is_traced(process) else process)
    staged = _is_staged(system)
    found = deferred.answer(deferred.Question(shape, moments, system)) if is_traced(process) else None
    found = found or (_find_traced if staged else find)(shape, moments, share, system)
    grid = found.grid if found.zeros is None else triangular(system, found.grid, found.zeros)
    if found.oblique is not None:
        grid = Undecided(grid, found.oblique) if staged else grid._replace(oblique=bool(found.oblique))
    return Chosen(grid, found.estimate, None if is_traced(process) else found.built)
