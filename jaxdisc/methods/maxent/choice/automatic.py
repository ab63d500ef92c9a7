"""The automatic grid for given points per axis. It is searched in stages, each compiled only if it is reached."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced
from jaxdisc.base.linalg import by_precision, dot, solve
from jaxdisc.base.programs import either, is_eager, program, reached
from jaxdisc.methods.maxent.choice import oblique, search, trials, uneven
from jaxdisc.methods.maxent.choice.pinned import Grid, Triangular, Undecided, by_rule
from jaxdisc.methods.maxent.choice.search import Choice, Rules
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess

_DOING = "choosing the grid"
_OBLIQUE_TRIALS = 40


class Chosen(NamedTuple):
    """A grid, and if it is too large to be tried and may be inexact, its estimated error."""

    grid: Any
    estimate: Any = None


@program(_DOING, static=2)
def _by_rule(shape: tuple[int, ...], moments: int, process: MarkovProcess) -> Grid:
    return by_rule(process.system(), shape, moments)


_both_sides = program(_DOING)(lambda spans: jnp.stack([spans, spans], axis=-1))


def _as_grid(shape: tuple[int, ...], choice: Choice) -> Grid:
    return Grid(shape, _both_sides(choice.spans), choice.rotation)


@program(_DOING)
def _distinct_roots(system: LinearSystem, choice: Choice) -> Array:
    """Whether the zeros can be kept as the coefficients move, which needs distinct roots across blocks."""
    form = dot(choice.rotation.T, system.coefs, choice.rotation)
    identity, mask = jnp.eye(len(form), dtype=form.dtype), choice.zeros.reshape(-1)
    sylvester = jnp.kron(form, identity) - jnp.kron(identity, form.T)
    restricted = jnp.where(mask[:, None] & mask[None], sylvester, jnp.diag(~mask).astype(form.dtype))
    inverse = solve(restricted, jnp.eye(len(mask), dtype=form.dtype))
    return jnp.abs(inverse).max() < by_precision(form, 1e6, 1e3)


def pinned(system: LinearSystem, shape: tuple[int, ...], choice: Choice) -> Grid:
    """The grid of a choice. A large one stays triangular as the process changes, if it can."""
    grid = _as_grid(shape, choice)
    if math.prod(shape) <= thresholds.ANY_ROTATION or len(shape) > system.size:
        return grid
    if is_traced(choice):
        # Which axes form complex pairs is not known yet, so every axis may depend on the next.
        return Triangular(grid, choice.zeros, tuple(min(k + 2, len(shape)) for k in range(len(shape))))
    if _distinct_roots(system, choice):
        return Triangular(grid, choice.zeros, tuple(row.count(False) for row in choice.zeros.tolist()))
    return grid


def rules_for(system: LinearSystem, shape: tuple[int, ...], moments: int) -> Rules:
    """The rules of a search. With two variables or with lags, a Schur basis saves little."""
    free = math.prod(shape) <= thresholds.ANY_ROTATION or len(shape) == 2 or len(shape) > system.size
    return Rules.of(shape[: system.size], moments, free)


@program(_DOING, static=1)
def _oblique_start(
    shape: tuple[int, ...], system: LinearSystem, starts: Choice, wanted: Any
) -> tuple[Grid, Array]:
    """A stack with the grid along the eigenvectors, and whether those are real and it is `wanted`."""
    schur = jax.tree.map(lambda x: x[1], starts)
    basis, usable = oblique.eigenbasis(system, schur.rotation)
    spans = 0.88 * oblique.ideal_spans(system, basis, jnp.asarray(shape, basis.dtype))
    grid = _as_grid(shape, search.stack(schur._replace(rotation=basis, spans=spans)))
    return grid._replace(oblique=True), wanted & usable & schur.zeros.any()


_beats = program(_DOING)(lambda first, second: first < 0.999 * second)


def _or_oblique(
    system: LinearSystem, starts: Choice, rotated: trials.Outcome, wanted: Any
) -> tuple[Grid, Any]:
    """The better of `rotated` and the grid along the eigenvectors, and whether it is the latter."""
    start, usable = _oblique_start(rotated.grid.shape, system, starts, wanted)
    if not reached(usable):
        return rotated.grid, False
    other = trials.improve(system, start, _OBLIQUE_TRIALS, usable, (0, 1))
    wins = _beats(other.score, rotated.score)
    return either(wins, other.grid._replace(oblique=False), rotated.grid), wins


def _rotated(shape: tuple[int, ...], moments: int, system: LinearSystem) -> Chosen:
    sizes, rules = shape[: system.size], rules_for(system, shape, moments)
    best, starts, unsolved = search.search_spans(rules, system, sizes)
    if not reached(unsolved):
        return Chosen(pinned(system, shape, best))
    turned, starts, inexact = search.search_rotations(rules, system, sizes, starts, unsolved)
    best = either(unsolved, turned, best)
    if not reached(inexact):
        return Chosen(pinned(system, shape, best))
    nearest, estimate, near = search.search_estimates(rules, system, sizes, starts, inexact)
    if math.prod(shape) > thresholds.ANY_ROTATION:
        return Chosen(pinned(system, shape, either(inexact, nearest, best)), estimate)

    outcome = trials.improve(
        system, _as_grid(shape, near), trials.affordable(shape), inexact, tuple(range(len(sizes)))
    )
    grid, is_oblique = outcome.grid, False
    if system.gaussian and len(shape) == moments == 2 and math.prod(shape) <= thresholds.OBLIQUE:
        grid, is_oblique = _or_oblique(system, starts, outcome, inexact)
    grid = either(inexact, grid, _as_grid(shape, best))
    grid = Undecided(grid, is_oblique) if is_traced(is_oblique) else grid._replace(oblique=bool(is_oblique))
    return Chosen(grid, estimate)


def _choose(shape: tuple[int, ...], moments: int, share: float, process: Any) -> Chosen:
    if is_rotatable(process):
        grid, estimate = _rotated(shape, moments, process)
    else:
        grid, estimate = uneven.with_mean_variance(process, _by_rule(shape, moments, process)), None
    if process.volatile_axes and math.prod(shape) <= thresholds.ANY_ROTATION:
        grid = uneven.bent(process, grid, share)
    return Chosen(grid, estimate)


_choose_traced = jax.jit(_choose, static_argnums=(0, 1, 2))


def _is_staged(system: Any) -> bool:
    """Whether results will be traced. Under `grad` alone they are not, and stages can still be skipped."""
    return is_traced(system) or (not is_eager() and is_traced(_both_sides(0.0)))


def choose(
    process: MarkovProcess, shape: tuple[int, ...], moments: int, share: float = uneven.SHARE
) -> Chosen:
    """The automatic grid. `share` weighs the errors of a volatile process, as in `trials.improve`."""
    system = prepared(lax.stop_gradient(process) if is_traced(process) else process)
    return (_choose_traced if _is_staged(system) else _choose)(shape, moments, share, system)
