"""The automatic grid."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.checks import is_traced, whole
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.chain import stationary
from jaxdisc.chain.layout import Layout
from jaxdisc.grids import scores, search
from jaxdisc.grids.pinned import Grid
from jaxdisc.grids.search import Choice
from jaxdisc.methods.assemble import Frame, axis_sizes
from jaxdisc.methods.duals import Aims, solve_axes
from jaxdisc.processes.linear import LinearSystem
from jaxdisc.processes.markov import MarkovProcess, require_process

# Up to this many states a grid may take any rotation, and is judged by the chain that it gives. A larger
# one keeps to Schur bases, whose products are fast, and is judged by closed-form scores.
ANY_ROTATION = 10_000
# Roughly the multiplications that may be spent on trial chains, per step of their stationary laws.
_TRIAL_BUDGET = 1e8
_MOST_TRIALS = 320
_TRIALS_PER_ROUND = 4


class Verdict(NamedTuple):
    """The covariance error of an automatic grid, and the axis that causes most of it."""

    error: Array
    axis: Array


def rule_spans(system: MarkovProcess, shape: tuple[int, ...], moments: int) -> Array:
    """`(free axes, 2)`: the spans that the process gives each axis in closed form, held fixed."""
    free = [k for k, axis in enumerate(system.axes) if axis.free]
    spans = [jnp.asarray(system.auto_spans(k, shape, moments), system.dtype) for k in free]
    return lax.stop_gradient(jnp.stack(spans))


def _is_free(system: LinearSystem, shape: tuple[int, ...]) -> bool:
    """Whether any rotation is allowed. With two variables or with lags, a Schur basis saves little."""
    return math.prod(shape) <= ANY_ROTATION or len(shape) == 2 or len(shape) > system.size


def _true_score(
    system: LinearSystem, shape: tuple[int, ...], rotation: Array, spans: Array
) -> tuple[Array, Array]:
    """The log of a grid's covariance error plus a share of its conditional error, and the former alone.

    The share keeps the search from settling on large conditional errors that happen to cancel.
    """
    turned = system.rotated(rotation)
    frame = Frame(Layout.of(shape), system.axes, block_elements())
    nodes = [turned.auto_nodes(k, shape[k], spans[k], spans[k]) for k in frame.free]
    chain, short = solve_axes(frame, Aims(2, True), turned, nodes, jnp.zeros(()), jnp.asarray(True), None)
    law, _ = stationary.iterate(
        frame.layout, frame.block, by_precision(spans, 1e-11, 1e-6), 600, chain.factors
    )
    size = len(system.mean)
    deviations, truth = (
        chain.states[:, :size] - system.mean[None],
        dot(system.transform, system.cov, system.transform.T),
    )
    scale = jnp.sqrt(jnp.outer(jnp.diagonal(truth), jnp.diagonal(truth)))
    error = (jnp.abs(dot(deviations.T, law[:, None] * deviations) - truth) / scale).max()
    return jnp.log(error + 0.05 * short[4] + by_precision(spans, 1e-9, 1e-5)), error


def _search_chains(
    system: LinearSystem, shape: tuple[int, ...], starts: Choice, needed: Array
) -> tuple[Choice, Array]:
    """Build trial chains: the starts, the papers' grid, and as many neighbours as the budget allows."""
    sizes, dtype = shape[: system.size], starts.spans.dtype
    trials = min(_TRIAL_BUDGET / (math.prod(shape) * math.prod(sizes)), _MOST_TRIALS)
    rounds = int(trials) // _TRIALS_PER_ROUND
    if not rounds:
        starts = search.stack(search.pick(starts))
    starts = search.stack(search.papers_grid(system.dynamics(), sizes), starts)
    count, planes = len(starts.score), jnp.ones(starts.zeros.shape[1:], bool)

    # One loop makes every trial, so that the solver is compiled once.
    def trial(number: Array, carry: tuple[Choice, Array, Array, Array]) -> tuple[Choice, Array, Array, Array]:
        best, error, ceiling, radius = carry
        listed = jax.tree.map(lambda x: x[jnp.minimum(number, count - 1)], starts)
        nearby = jax.tree.map(lambda x: x[0], search.neighbours(best, planes, number, 1, radius))
        choice = jax.tree.map(partial(jnp.where, number < count), listed, nearby)
        score, its_error = _true_score(system, shape, choice.rotation, choice.spans)
        better = (number == 0) | ((score < best.score - 1e-3) & (its_error <= ceiling))
        best, error = jax.tree.map(
            partial(jnp.where, better), (choice._replace(score=score), its_error), (best, error)
        )
        radius = jnp.where(number < count, radius, jnp.clip(radius * jnp.where(better, 1.5, 0.95), 0.02, 0.6))
        return best, error, jnp.where(number == 0, its_error, ceiling), radius

    zero = jnp.zeros((), dtype)
    first = (search.pick(starts), zero, zero, zero + 0.3)
    return lax.fori_loop(0, jnp.where(needed, count + rounds * _TRIALS_PER_ROUND, 0), trial, first)[:2]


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
    if math.prod(shape) <= ANY_ROTATION:
        best, error = _search_chains(system, shape, near, inexact)
    else:
        best, error = search.pick(near), None
    errors = scores.axis_errors(dynamics.rotated(best.rotation), best.spans, sizes)
    error = errors.sum(1).max() if error is None else error
    best = jax.tree.map(lambda a, b, c: lax.select(inexact, a, lax.select(needed, b, c)), best, exact, first)
    return best, Verdict(jnp.where(inexact, error, 0), errors.max(0).argmax())


@jax.jit
def _distinct_roots(process: Any, rotation: Array, zeros: Array) -> Array:
    """Whether the zeros can be kept as the coefficients move, which needs distinct roots across blocks."""
    form = dot(rotation.T, process.system().coefs, rotation)
    identity, mask = jnp.eye(len(form), dtype=form.dtype), zeros.reshape(-1)
    sylvester = jnp.kron(form, identity) - jnp.kron(identity, form.T)
    restricted = jnp.where(mask[:, None] & mask[None], sylvester, jnp.diag(~mask))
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
