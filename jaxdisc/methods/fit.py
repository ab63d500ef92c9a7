"""The automatic grid."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.grids import scores, search
from jaxdisc.grids.pinned import Grid
from jaxdisc.grids.search import Choice
from jaxdisc.methods import trials
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.processes.linear import LinearSystem
from jaxdisc.processes.markov import MarkovProcess, require_process

# Up to this many states a grid may take any rotation, and is judged by the chain that it gives. A larger
# one keeps to Schur bases, whose products are fast, and is judged by closed-form scores.
ANY_ROTATION = 10_000
# Up to this many states, a two-variable VAR may also get an oblique grid, whose rows cost a dense matrix.
_OBLIQUE = 225


class Verdict(NamedTuple):
    """The covariance error of an automatic grid, the axis that causes most of it, and whether it is oblique."""

    error: Array
    axis: Array
    oblique: Array


def rule_spans(system: MarkovProcess, shape: tuple[int, ...], moments: int) -> Array:
    """`(free axes, 2)`: the spans that the process gives each axis in closed form, held fixed."""
    free = [k for k, axis in enumerate(system.axes) if axis.free]
    spans = [jnp.asarray(system.auto_spans(k, shape, moments), system.dtype) for k in free]
    return lax.stop_gradient(jnp.stack(spans))


def _is_free(system: LinearSystem, shape: tuple[int, ...]) -> bool:
    """Whether any rotation is allowed. With two variables or with lags, a Schur basis saves little."""
    return math.prod(shape) <= ANY_ROTATION or len(shape) == 2 or len(shape) > system.size


def _may_be_oblique(process: MarkovProcess, shape: tuple[int, ...], moments: int) -> bool:
    return process.gaussian and len(shape) == moments == 2 and math.prod(shape) <= _OBLIQUE


@partial(jax.jit, static_argnums=(1, 2))
def _first_search(process: Any, shape: tuple[int, ...], moments: int) -> tuple[Choice, Choice, Array]:
    system = process.system()
    best, starts = search.search_spans(
        system.dynamics(), shape[: system.size], moments, _is_free(system, shape)
    )
    return best, starts, ~(best.score < scores.INEXACT) & process.valid()


@partial(jax.jit, static_argnums=(1, 2))
def _second_search(
    process: Any, shape: tuple[int, ...], moments: int, first: Choice, starts: Choice, needed: Array
) -> tuple[Choice, Verdict]:
    system = process.system()
    dynamics, sizes = system.dynamics(), shape[: system.size]
    exact, near = search.search_rotations(dynamics, starts, sizes, moments, _is_free(system, shape), needed)
    inexact = needed & ~(exact.score < scores.INEXACT)
    best, error, is_oblique = search.pick(near), None, jnp.asarray(False)
    if math.prod(shape) <= ANY_ROTATION:
        best, error, ceiling = trials.best_rotated(system, shape, near, inexact)
    errors = scores.axis_errors(dynamics.rotated(best.rotation), best.spans, sizes)
    error, axis = errors.sum(1).max() if error is None else error, errors.max(0).argmax()
    if _may_be_oblique(process, shape, moments):
        other = trials.best_oblique(system, shape, jax.tree.map(lambda x: x[1], starts), inexact)
        is_oblique = (other.choice.score < best.score - 1e-3) & ~(other.error > ceiling)
        best, error = jax.tree.map(
            partial(lax.select, is_oblique), (other.choice, other.error), (best, error)
        )
    best = jax.tree.map(lambda a, b, c: lax.select(inexact, a, lax.select(needed, b, c)), best, exact, first)
    return best, Verdict(jnp.where(inexact, error, 0), axis, is_oblique)


@jax.jit
def _distinct_roots(process: Any, rotation: Array, zeros: Array) -> Array:
    """Whether the zeros can be kept as the coefficients move, which needs distinct roots across blocks."""
    form = dot(rotation.T, process.system().coefs, rotation)
    identity, mask = jnp.eye(len(form), dtype=form.dtype), zeros.reshape(-1)
    sylvester = jnp.kron(form, identity) - jnp.kron(identity, form.T)
    restricted = jnp.where(mask[:, None] & mask[None], sylvester, jnp.diag(~mask).astype(form.dtype))
    return jnp.abs(jnp.linalg.inv(restricted)).max() < by_precision(form, 1e6, 1e3)


_both_sides = jax.jit(lambda spans: jnp.stack([spans, spans], axis=1))
_rule_grid = jax.jit(
    lambda process, shape, moments: rule_spans(process.system(), shape, moments), static_argnums=(1, 2)
)


def choose(process: MarkovProcess, shape: tuple[int, ...], moments: int) -> tuple[Grid, Verdict | None]:
    """The automatic grid, and for a VAR on which no grid is exact, its error."""
    if is_traced(process):
        process = lax.stop_gradient(process)
    if not process.rotatable:
        return Grid(shape, _rule_grid(process, shape, moments)), None
    best, starts, needed = _first_search(process, shape, moments)
    verdict = None
    if is_traced(needed) or needed:
        best, verdict = _second_search(process, shape, moments, best, starts, needed)
    grid = Grid(shape, _both_sides(best.spans), best.rotation)
    if verdict is not None and _may_be_oblique(process, shape, moments):
        if is_traced(verdict):
            return grid._replace(_either=verdict.oblique), verdict
        return grid._replace(oblique=bool(verdict.oblique)), verdict
    if math.prod(shape) <= ANY_ROTATION or len(shape) > len(best.spans):
        return grid, verdict
    if is_traced(best):
        # Which axes form complex pairs is not known yet, so every axis may depend on the next.
        reach = tuple(min(k + 2, len(shape)) for k in range(len(shape)))
    elif _distinct_roots(process, best.rotation, best.zeros):
        reach = tuple(row.count(False) for row in best.zeros.tolist())
    else:
        return grid, verdict
    return grid._replace(_zeros=best.zeros, _reach=reach), verdict


def checked_sizes(process: MarkovProcess, n: Any, moments: int) -> tuple[int, ...]:
    """The points per axis, which must leave room for the moments."""
    return axis_sizes(process, n, moments + 1, f" to match moments={moments}")


def fit_grid(process: MarkovProcess, n: Any, *, moments: int = 2) -> Grid:
    """The choice that `grid="auto"` makes, as a value to pass back as `grid=`.

    Pinning the grid skips the search in later calls, and makes the chain a smooth function of the
    parameters, which is what calibration needs.

    Args:
        process: The process to suit.
        n: The number of points per axis: an integer, or one per axis.
        moments: The number of moments that `maxent` will be asked for.

    Example:
        >>> grid = jd.fit_grid(jd.AR1(rho=0.9, sigma=0.1), 9)
        >>> jd.maxent(jd.AR1(rho=0.91, sigma=0.1), 9, grid=grid)
        Chain(maxent, 9 states, float64, 2 moments matched in all rows)
    """
    process, moments = require_process(process), whole("moments", moments, 1)
    return choose(process, checked_sizes(process, n, moments), moments)[0]
