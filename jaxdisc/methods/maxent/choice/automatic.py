"""The automatic grid. For a VAR it is searched in stages, and a stage is compiled only if it is reached."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced
from jaxdisc.base.linalg import by_precision, dot, solve
from jaxdisc.base.programs import either, program, reached
from jaxdisc.methods.maxent.choice import search, trials
from jaxdisc.methods.maxent.choice.pinned import Grid, Triangular, Undecided, rule_spans
from jaxdisc.methods.maxent.choice.search import Choice, Rules
from jaxdisc.methods.maxent.review import Verdict
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess


@program("choosing the grid", static=2)
def _by_rule(shape: tuple[int, ...], moments: int, process: MarkovProcess) -> Array:
    return jnp.asarray(rule_spans(process.system(), shape, moments), process.dtype)


@program("choosing the grid")
def _distinct_roots(system: LinearSystem, choice: Choice) -> Array:
    """Whether the zeros can be kept as the coefficients move, which needs distinct roots across blocks."""
    form = dot(choice.rotation.T, system.coefs, choice.rotation)
    identity, mask = jnp.eye(len(form), dtype=form.dtype), choice.zeros.reshape(-1)
    sylvester = jnp.kron(form, identity) - jnp.kron(identity, form.T)
    restricted = jnp.where(mask[:, None] & mask[None], sylvester, jnp.diag(~mask).astype(form.dtype))
    inverse = solve(restricted, jnp.eye(len(mask), dtype=form.dtype))
    return jnp.abs(inverse).max() < by_precision(form, 1e6, 1e3)


def _may_be_oblique(system: LinearSystem, shape: tuple[int, ...], moments: int) -> bool:
    return system.gaussian and len(shape) == moments == 2 and math.prod(shape) <= thresholds.OBLIQUE


def _search(shape: tuple[int, ...], moments: int, system: LinearSystem) -> tuple[Choice, Any, Verdict | None]:
    """The choice, whether it is oblique, and its error if it may be inexact."""
    sizes, small = shape[: system.size], math.prod(shape) <= thresholds.ANY_ROTATION
    # With two variables or with lags, a Schur basis saves little.
    rules = Rules.of(sizes, moments, small or len(shape) == 2 or len(shape) > system.size)

    best, starts, unsolved = search.search_spans(rules, system, sizes)
    if not reached(unsolved):
        return best, False, None
    turned, starts, inexact = search.search_rotations(rules, system, sizes, starts, unsolved)
    best = either(unsolved, turned, best)
    if not reached(inexact):
        return best, False, None

    nearest, near = search.search_estimates(rules, system, sizes, starts, inexact)
    if not small:
        return either(inexact, nearest, best), False, Verdict(*search.estimate(rules, system, sizes, nearest))
    outcome, oblique = trials.best_rotated(system, shape, near, inexact), False
    if _may_be_oblique(system, shape, moments):
        outcome, oblique = trials.best_oblique(system, shape, starts, outcome, inexact)
    return either(inexact, outcome.choice, best), oblique, Verdict(outcome.error, None)


_search_traced = jax.jit(_search, static_argnums=(0, 1))


def choose(process: MarkovProcess, shape: tuple[int, ...], moments: int) -> tuple[Grid, Verdict | None]:
    """The automatic grid, and for a VAR on which no grid is exact, its error."""
    if is_traced(process):
        process = lax.stop_gradient(process)
    if not is_rotatable(process):
        return Grid(shape, _by_rule(shape, moments, prepared(process))), None
    system = prepared(process)
    best, oblique, verdict = (_search_traced if is_traced(system) else _search)(shape, moments, system)
    grid = trials.as_grid(shape, best)
    if _may_be_oblique(system, shape, moments):
        return Undecided(grid, oblique) if is_traced(oblique) else grid._replace(
            oblique=bool(oblique)
        ), verdict
    if math.prod(shape) <= thresholds.ANY_ROTATION or len(shape) > system.size:
        return grid, verdict
    if is_traced(best):
        # Which axes form complex pairs is not known yet, so every axis may depend on the next.
        return Triangular(grid, best.zeros, tuple(min(k + 2, len(shape)) for k in range(len(shape)))), verdict
    if _distinct_roots(system, best):
        return Triangular(grid, best.zeros, tuple(row.count(False) for row in best.zeros.tolist())), verdict
    return grid, verdict
