"""Safeguarded Newton iteration on the Kullback-Leibler dual of one row.

For a prior `q` and features `T` whose targets are zero, the dual is

    minimize  log sum_n q_n exp(lambda . T_n) + sum_l ridge_l lambda_l^2 / 2,

and the row is `p_n ~ q_n exp(lambda . T_n)`. Callers batch rows with `vmap`.

The iterate is `log p`, not `lambda`. Rebuilding it from a prior of -50,000 and a multiplier that
cancels it would put rounding noise into every step, while an update in place leaves a fixed error
that the next step corrects.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision
from jaxdisc.solver.algebra import Vector, inner, rough_log, solve_semidefinite, sums

# --- Safeguarded Newton iteration on the Kullback-Leibler dual of one row.


RUNNING, CONVERGED, INFEASIBLE, STALLED = range(4)
# A Newton step lowers the objective as long as no log probability rises by more than 1.79.
SAFE_RISE = 1.75
# The smallest batch whose slowest rows are worth setting apart.
_STRAGGLERS_FROM = 512


class Iterate(NamedTuple):
    """A row and the multipliers that give it."""

    log_p: Array
    multipliers: Vector


class Result(NamedTuple):
    """Where the iteration ended, and why."""

    iterate: Iterate
    p: Array
    status: Array
    iterations: Array


class _Problem(NamedTuple):
    features: Vector
    ridge: Vector
    log_size: Array
    size: Array


class _State(NamedTuple):
    """The iterate with its weights `exp(log_p)`, and the step to take from it.

    The step is applied by the next pass. Otherwise XLA would fuse the algebra behind it into the
    update, and repeat that algebra for every node.
    """

    iterate: Iterate
    weights: Array
    mass: Array
    move: Vector
    offset: Array
    status: Array
    iterations: Array


class _Local(NamedTuple):
    """An iterate's weights and their sum, the features' means and mean squares, and the dual's gradient there."""

    weights: Array
    mass: Array
    mean: list[Array]
    gradient: list[Array]
    scale: list[Array]
    direction: Vector


def _expand(log_p: Array, features: Vector) -> tuple[Array, Array, list[Array], list[list[Array]]]:
    """The row's weights and their sum, with the sum's gradient and lower Hessian in the multipliers.

    A multiplier moves the exponent along its feature. The derivatives are forward over forward, and
    are taken node by node so that one pass sums them all.
    """
    size = len(features)

    def slopes(exponent: Array) -> tuple[list[Array], Array]:
        weights, along = jax.linearize(jnp.exp, exponent)
        return [along(feature) for feature in features], weights

    first, along, weights = jax.linearize(slopes, log_p, has_aux=True)
    second = [along(features[i])[: i + 1] for i in range(size)]
    totals = (total[None] for total in sums([weights, *first, *(term for row in second for term in row)]))
    mass, gradient = next(totals), [next(totals) for _ in first]
    return weights, mass, gradient, [[next(totals) for _ in row] for row in second]


def _newton(log_p: Array, features: Vector, ridge: Vector = (), multipliers: Vector = ()) -> _Local:
    """The dual around an iterate, and the step to its quadratic model's minimum."""
    weights, mass, first, second = _expand(log_p, features)
    share = 1 / mass
    mean = [total * share for total in first]
    scale = [row[-1] * share for row in second]
    hessian = [
        [total * share - mean[i] * mean[j] for j, total in enumerate(row)] for i, row in enumerate(second)
    ]
    gradient = list(mean)
    for i, weight in enumerate(ridge):
        gradient[i] += weight * multipliers[i]
        hessian[i][i] += weight
    direction = solve_semidefinite(hessian, [-entry for entry in gradient], scale)
    return _Local(weights, mass, mean, gradient, scale, direction)


def polish(log_p: Array, features: Vector) -> tuple[Array, Vector, Array]:
    """One last step on a batch of rows that are nearly solved. Arrays are `(n, rows)`.

    Returns the rows, the change in their multipliers, and which rows the step solved. It is taken to first order,
    which meets the moments exactly, and leaves an error in the probabilities as small as Newton's decrement.
    """
    weights, mass, mean, gradient, _, direction = _newton(log_p, features)
    # A row's features are largest at its ends, and no node may move far.
    reach = inner(map(jnp.abs, direction), (jnp.abs(x[:1]) + jnp.abs(x[-1:]) + 1 for x in features))
    small = jnp.abs(inner(gradient, direction)) <= by_precision(log_p, 1e-13, 1e-7)
    sound = small & (reach < 0.1) & (mass > 0.25) & (mass < 4)
    # The barrier keeps XLA from repeating the algebra for every node.
    base, *slopes = lax.optimization_barrier([x / mass for x in (1 - inner(direction, mean), *direction)])
    return weights * (base + inner(slopes, features)), direction, sound[0]


def _step(problem: _Problem, state: _State) -> _State:
    """One Newton step. Arrays are `(n, rows)` and scalars `(1, rows)`; a finished row stays where it is."""
    features, ridge, log_size, size = problem
    log_p, multipliers = state.iterate
    running = state.status == RUNNING
    log_p = jnp.where(running, log_p + (inner(state.move, features) + state.offset), log_p)
    multipliers = tuple(jnp.where(running, a + b, a) for a, b in zip(multipliers, state.move, strict=True))

    tolerance = by_precision(log_p, 2e-13, 4e-6)
    weights, mass, mean, gradient, scale, direction = _newton(log_p, features, ridge, multipliers)
    drift, log_mass = inner(direction, mean), rough_log(mass)
    change = inner(direction, features)

    # The ratio test stands in for a line search. A node that matters may rise by a safe amount, and any
    # other only to where it starts to matter. So the huge step of a singular Hessian stops just as the
    # next node enters, however far below it was.
    decrement = -inner(gradient, direction)
    level = log_mass + rough_log(jnp.clip(decrement, tolerance**2, 1))
    room = jnp.maximum(SAFE_RISE, level - log_size - log_p)
    gains = [jnp.where(log_p > -jnp.inf, change, log_p)] if ridge else []
    excess, *gain = (x.max(0, keepdims=True) for x in [(change - drift) / room, *gains])

    # A tiny last step is taken to first order: that meets the moments exactly and saves a pass.
    last = (decrement * size <= tolerance / 2) & (excess <= 1)
    close = [g * g <= tolerance**2 * jnp.maximum(1, s / 4096) for g, s in zip(gradient, scale, strict=True)]
    # Near the edge of what higher moments can be, a far lump of mass walks the grid one node at a time.
    patience = 100 if len(features) <= 2 else 100 + 12 * min(len(log_p), 250)
    status = jnp.where(jnp.isfinite(excess) & (state.iterations < patience), RUNNING, STALLED)
    # If every node loses along the direction, no law on them has the targets as its mean.
    if ridge:
        status = jnp.where((sum(ridge) == 0) & (gain[0] < 0), INFEASIBLE, status)
    status = jnp.where(last | reduce(jnp.logical_and, close), CONVERGED, status).astype(jnp.int32)
    length = jnp.where(last | (status == RUNNING), 1 / jnp.maximum(1, excess), 0)
    move = tuple(length * entry for entry in direction)
    offset = -length * drift - jnp.where(status == RUNNING, log_mass, 0)
    iterations = state.iterations + running.astype(jnp.int32)
    return _State(Iterate(log_p, multipliers), weights, mass, move, offset, status, iterations)


def _iterate(problem: _Problem, state: _State) -> _State:
    """Step a batch until no row is running.

    A few rows near the grid's ends take twice the steps of the rest, so they finish in a smaller batch. That halves
    the time of a large grid with four moments or with changing volatility.
    """

    def run(problem: _Problem, state: _State, spare: int) -> _State:
        return loops.while_loop(
            lambda s: sums([(s.status[0] == RUNNING).astype(jnp.int32)])[0] > spare,
            partial(_step, problem),
            state,
        )

    rows = state.status.size
    if rows < _STRAGGLERS_FROM:
        return run(problem, state, 0)
    state = run(problem, state, rows // 4)
    running = state.status[0] == RUNNING
    slot = jnp.cumsum(running, dtype=jnp.int32) - 1
    place, every = jnp.where(running, slot, rows), jnp.arange(rows, dtype=jnp.int32)
    chosen = jnp.zeros(rows // 4, jnp.int32).at[place].set(every, mode="drop")
    few, their_state = jax.tree.map(lambda x: jnp.take(x, chosen, axis=1, mode="clip"), (problem, state))
    rest = run(few, their_state, 0)
    return jax.tree.map(
        lambda new, old: jnp.where(running[None], jnp.take(new, slot, axis=1, mode="clip"), old), rest, state
    )


@custom_vmap
def _minimize(start: Iterate, features: Vector, ridge: Vector) -> Result:
    """`minimize` on a batch. The batch is the last axis, where CPUs vectorize and GPUs read contiguously."""
    size = 1 + reduce(jnp.add, map(jnp.abs, features))
    zero, count = jnp.zeros_like(size[:1]), jnp.zeros_like(size[:1], jnp.int32)
    first = _State(start, size, zero, (zero,) * len(features), zero, count + RUNNING, count)
    end = _iterate(_Problem(features, ridge, rough_log(size), size.max(0, keepdims=True)), first)
    rise = inner(end.move, features) + end.offset
    p = end.weights * (1 / end.mass) * jnp.maximum(0, 1 + rise)
    iterate = Iterate(end.iterate.log_p + rise, tuple(map(jnp.add, end.iterate.multipliers, end.move)))
    return Result(iterate, p, end.status, end.iterations)


@_minimize.def_vmap
def _minimize_batches(count: int, batched: list, *arguments: Any) -> tuple[Result, Result]:
    """Fold a `vmap` into the batch, so that any nest of them runs as one flat loop."""

    def fold(x: Array, is_batched: bool) -> Array:
        x = x if is_batched else jnp.broadcast_to(x, (count, *x.shape))
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], count * x.shape[-1])

    rows = arguments[0].log_p.shape[-1]
    result = _minimize(*jax.tree.map(fold, lax.optimization_barrier(list(arguments)), list(batched)))
    unfolded = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], count, rows), -2, 0), result)
    return unfolded, jax.tree.map(lambda _: True, result)


def minimize(start: Iterate, features: Vector, active: Vector, ridge: Vector = ()) -> Result:
    """Run Newton's method on one row from `start`, whose largest log probability should be near zero.

    Args:
        start: The first iterate, with `log_p` of shape `(n,)`.
        features: `L` arrays of shape `(n,)`, each scaled so that an error of one is large.
        active: `L` flags that say which features to match. The others keep their multipliers.
        ridge: `L` scalars, zero for a feature that must hold exactly; or none, if the problem is known to be feasible.
    """
    features = tuple(jnp.where(flag, feature, 0) for flag, feature in zip(active, features, strict=True))
    end = _minimize(*jax.tree.map(lambda x: x.reshape(-1, 1), (start, features, ridge)))
    like = Result(start, start.log_p, active[0], active[0])
    return jax.tree.map(lambda x, own: x.reshape(jnp.shape(own)), end, like)


# --- A first iterate for rows whose nodes lie further apart than the shock is wide.


def from_prior(log_prior: Array, count: int) -> Iterate:
    """The prior itself."""
    return Iterate(log_prior - log_prior.max(), (jnp.zeros((), log_prior.dtype),) * count)


def three_point(z: Array, log_prior: Array, count: int, middle: Array, wanted: Array) -> Iterate:
    """Tilt the prior so that the `middle` node and its two neighbours alone hold the mean and the variance.

    On a coarse grid the prior sits on one node, where the Hessian is singular, and the solution sits
    on about three. Where that picture fails, or the tilt is not `wanted`, this returns the prior. Without it, a
    sweep of very persistent AR(1)s takes half as long again.
    """
    nodes, priors = (
        lax.dynamic_slice_in_dim(x, middle - 1, 3, allow_negative_indices=False) for x in (z, log_prior)
    )
    a, b, c = nodes
    v, w = jnp.stack([b, a, a]), jnp.stack([c, c, b])
    at_a, at_b, at_c = jnp.log((1 + v * w) / ((nodes - v) * (nodes - w))) - priors
    slope = (at_b - at_a) / (b - a)
    curvature = ((at_c - at_b) / (c - b) - slope) / (c - a)
    log_p = log_prior + at_a + (z - a) * (slope + curvature * (z - b))
    good = wanted & (c - a > 3.2) & (log_p.max() < 0.5) & jnp.isfinite(curvature)
    tilt = (jnp.where(good, slope - curvature * (a + b), 0), jnp.where(good, curvature, 0))
    prior = from_prior(log_prior, count)
    return Iterate(jnp.where(good, log_p, prior.log_p), tilt + prior.multipliers[2:])
