"""Safeguarded Newton iteration on the Kullback-Leibler dual of one row.

For a prior `q` and features `T` whose targets are zero, the dual is

    minimize  log sum_n q_n exp(lambda . T_n) + sum_l ridge_l lambda_l^2 / 2,

and the row is `p_n ~ q_n exp(lambda . T_n)`. Callers batch rows with `vmap`.

The iterate is `log p`, not `lambda`. Rebuilding it from a prior of -50,000 and a multiplier that
cancels it would put rounding noise into every step, while an update in place leaves a fixed error
that the next step corrects.

The file goes from the first iterate to one step, and then to the iteration. `minimize`, at the end, is the entry point.
"""

from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.unstable import with_batching_rule
from jaxdisc.solver.algebra import Vector, at_nodes, inner, solve_semidefinite, sums

# The status of a row.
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


# --- The first iterate ---


def from_prior(log_prior: Array, count: int) -> Iterate:
    """The prior itself, with `count` multipliers of zero."""
    return Iterate(log_prior - log_prior.max(0), (xp.zeros(log_prior.shape[1:], log_prior.dtype),) * count)


def three_point(z: Array, log_prior: Array, count: int, middle: Array, wanted: Array) -> Iterate:
    """Tilt the prior so that the `middle` node and its two neighbours alone hold the mean and the variance.

    This is the start for rows whose nodes lie further apart than the shock is wide. There the prior sits on one node,
    where the Hessian is singular, and the solution sits on about three. Where that picture fails, or the tilt is not
    `wanted`, this returns the prior. Without it, a sweep of very persistent AR(1)s takes half as long again.
    """
    middle = xp.clip(middle, 1, len(z) - 2)
    three = (middle - 1, middle, middle + 1)
    nodes = at_nodes(z, three)
    a, b, c = nodes
    prior = from_prior(log_prior, count)
    is_coarse = c - a > 3.2
    if xp.on_host and not is_coarse.any():
        return prior

    # The one law on three nodes with mean zero and variance one. For each node, `v` and `w` are the other two.
    v, w = xp.stack([b, a, a]), xp.stack([c, c, b])
    chances = (1 + v * w) / ((nodes - v) * (nodes - w))

    # The tilt is the parabola through the three log ratios of that law to the prior, by divided differences.
    at_a, at_b, at_c = xp.log(chances) - at_nodes(log_prior, three)
    slope = (at_b - at_a) / (b - a)
    curvature = ((at_c - at_b) / (c - b) - slope) / (c - a)
    log_p = log_prior + at_a + (z - a) * (slope + curvature * (z - b))

    # A log probability well above zero means that the tilt has lifted some other node past the three.
    good = wanted & is_coarse & (log_p.max(0) < 0.5) & xp.isfinite(curvature)
    on_mean = xp.where(good, slope - curvature * (a + b), 0)
    on_variance = xp.where(good, curvature, 0)
    return Iterate(xp.where(good, log_p, prior.log_p), (on_mean, on_variance, *prior.multipliers[2:]))


# --- One step ---
# From here on a batch of rows is the last axis: arrays are `(n, rows)`, and a row's scalars are `(1, rows)`.


class _Problem(NamedTuple):
    """What stays fixed during the iteration.

    A node's size is `1 + sum_l |T_l|`. `log_size` is its log at each node, and `largest_size` its maximum in each row.
    """

    features: Vector
    ridge: Vector
    log_size: Array
    largest_size: Array


class _State(NamedTuple):
    """The iterate with its weights `exp(log_p)` and their sum `mass`, and the step to take from it.

    The step adds `move` to the multipliers, and `move . T + offset` to `log_p`. It is applied by the next pass.
    Otherwise XLA would fuse the algebra behind it into the update, and repeat that algebra for every node.
    """

    iterate: Iterate
    weights: Array
    mass: Array
    move: Vector
    offset: Array
    status: Array
    iterations: Array


class _Local(NamedTuple):
    """The dual around an iterate.

    Attributes:
        weights: `exp(log_p)`.
        mass: The sum of the weights.
        mean: Each feature's mean.
        gradient: The dual's gradient, which is `mean` plus the ridge's part.
        scale: Each feature's mean square.
        direction: The full Newton step in the multipliers.
    """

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

    def slopes(exponent: Array) -> tuple[list[Array], Array]:
        weights, along = jax.linearize(jnp.exp, exponent)
        return [along(feature) for feature in features], weights

    first, along, weights = jax.linearize(slopes, log_p, has_aux=True)
    second = [along(feature)[: i + 1] for i, feature in enumerate(features)]

    # The totals are taken out in the order in which their terms went in.
    terms = [weights, *first, *chain.from_iterable(second)]
    totals = (total[None] for total in sums(terms))
    mass = next(totals)
    gradient = [next(totals) for _ in first]
    hessian = [[next(totals) for _ in row] for row in second]
    return weights, mass, gradient, hessian


def _newton(log_p: Array, features: Vector, ridge: Vector = (), multipliers: Vector = ()) -> _Local:
    """The dual around an iterate, and the step to its quadratic model's minimum."""
    weights, mass, first, second = _expand(log_p, features)
    inverse_mass = 1 / mass
    mean = [total * inverse_mass for total in first]
    scale = [row[-1] * inverse_mass for row in second]

    # Without a ridge, the gradient is the features' mean, and the Hessian is their covariance.
    gradient = list(mean)
    hessian = []
    for i, row in enumerate(second):
        hessian.append([total * inverse_mass - mean[i] * mean[j] for j, total in enumerate(row)])
    for i, penalty in enumerate(ridge):
        gradient[i] += penalty * multipliers[i]
        hessian[i][i] += penalty

    direction = solve_semidefinite(hessian, [-entry for entry in gradient], scale)
    return _Local(weights, mass, mean, gradient, scale, direction)


def polish(log_p: Array, features: Vector) -> tuple[Array, Vector, Array]:
    """One last step on a batch of rows that are nearly solved. Arrays are `(n, rows)`.

    Returns the rows, the change in their multipliers, and which rows the step solved. It is taken to first order,
    which meets the moments exactly, and leaves an error in the probabilities as small as Newton's decrement.
    """
    weights, mass, mean, gradient, _, direction = _newton(log_p, features)

    # No node may move far. A row's features are largest at its ends, which bounds the change in any log probability.
    feature_bounds = (jnp.abs(x[:1]) + jnp.abs(x[-1:]) + 1 for x in features)
    largest_change = inner(map(jnp.abs, direction), feature_bounds)
    decrement = jnp.abs(inner(gradient, direction))
    is_near = decrement <= by_precision(log_p, 1e-13, 1e-7)
    solved = is_near & (largest_change < 0.1) & (mass > 0.25) & (mass < 4)

    # To first order, p = weights (1 + direction . (T - mean)) / mass.
    # The barrier keeps XLA from repeating the algebra for every node.
    coefficients = (1 - inner(direction, mean), *direction)
    intercept, *slopes = lax.optimization_barrier([x / mass for x in coefficients])
    p = weights * (intercept + inner(slopes, features))
    return p, direction, solved[0]


def _step(problem: _Problem, state: _State) -> _State:
    """Take the step that the last pass chose, and choose the next. A finished row stays where it is."""
    features, ridge, log_size, largest_size = problem
    log_p, multipliers = state.iterate
    running = state.status == RUNNING
    log_p = jnp.where(running, log_p + (inner(state.move, features) + state.offset), log_p)
    multipliers = tuple(
        jnp.where(running, old + move, old) for old, move in zip(multipliers, state.move, strict=True)
    )

    # The full Newton step adds `change` to each node's exponent, and `mean_change` on average.
    tolerance = by_precision(log_p, 2e-13, 4e-6)
    weights, mass, mean, gradient, scale, direction = _newton(log_p, features, ridge, multipliers)
    mean_change = inner(direction, mean)
    log_mass = jnp.log(mass)
    change = inner(direction, features)

    # The ratio test stands in for a line search. A node that matters may rise by a safe amount, and any
    # other only to where it starts to matter. So the huge step of a singular Hessian stops just as the
    # next node enters, however far below it was. `excess` is the factor by which the full step is too long.
    decrement = -inner(gradient, direction)
    matters_from = log_mass + jnp.log(jnp.clip(decrement, tolerance**2, 1))
    room = jnp.maximum(SAFE_RISE, matters_from - log_size - log_p)
    excess = ((change - mean_change) / room).max(0, keepdims=True)

    # Near the edge of what higher moments can be, a far lump of mass walks the grid one node at a time.
    patience = 100 if len(features) <= 2 else 100 + 12 * min(len(log_p), 250)
    status = jnp.where(jnp.isfinite(excess) & (state.iterations < patience), RUNNING, STALLED)
    if ridge:
        # If every node loses along the direction, no law on them has the targets as its mean.
        best_gain = jnp.where(log_p > -jnp.inf, change, log_p).max(0, keepdims=True)
        unpenalized = sum(ridge) == 0
        status = jnp.where(unpenalized & (best_gain < 0), INFEASIBLE, status)

    # A tiny last step is taken to first order: that meets the moments exactly and saves a pass.
    is_last = (decrement * largest_size <= tolerance / 2) & (excess <= 1)
    # A feature with a large mean square gets a wider tolerance.
    matched = [
        error * error <= tolerance**2 * jnp.maximum(1, mean_square / 4096)
        for error, mean_square in zip(gradient, scale, strict=True)
    ]
    converged = is_last | reduce(jnp.logical_and, matched)
    status = jnp.where(converged, CONVERGED, status).astype(jnp.int32)

    length = jnp.where(is_last | (status == RUNNING), 1 / jnp.maximum(1, excess), 0)
    move = tuple(length * entry for entry in direction)
    # The offset keeps the sum of the weights near one.
    offset = -length * mean_change - jnp.where(status == RUNNING, log_mass, 0)
    iterations = state.iterations + running.astype(jnp.int32)
    return _State(Iterate(log_p, multipliers), weights, mass, move, offset, status, iterations)


# --- The iteration ---


def _step_until(problem: _Problem, state: _State, stragglers: int) -> _State:
    """Step a batch until at most `stragglers` of its rows are running."""

    def goes_on(state: _State) -> Array:
        running = state.status[0] == RUNNING
        (count,) = sums([running.astype(jnp.int32)])
        return count > stragglers

    return loops.while_loop(goes_on, partial(_step, problem), state)


def _iterate(problem: _Problem, state: _State) -> _State:
    """Step a batch until no row is running.

    A few rows near the grid's ends take twice the steps of the rest, so they finish in a smaller batch. That halves
    the time of a large grid with four moments or with changing volatility.
    """
    rows = state.status.size
    if rows < _STRAGGLERS_FROM:
        return _step_until(problem, state, 0)
    stragglers = rows // 4
    state = _step_until(problem, state, stragglers)

    # Each running row gets a slot in the smaller batch. The others get one that is out of range, and are dropped.
    running = state.status[0] == RUNNING
    slot = jnp.cumsum(running, dtype=jnp.int32) - 1
    destination = jnp.where(running, slot, rows)
    every_row = jnp.arange(rows, dtype=jnp.int32)
    chosen = jnp.zeros(stragglers, jnp.int32).at[destination].set(every_row, mode="drop")

    def gather(x: Array) -> Array:
        return jnp.take(x, chosen, axis=1, mode="clip")

    def put_back(new: Array, old: Array) -> Array:
        return jnp.where(running[None], jnp.take(new, slot, axis=1, mode="clip"), old)

    small_problem, small_state = jax.tree.map(gather, (problem, state))
    finished = _step_until(small_problem, small_state, 0)
    return jax.tree.map(put_back, finished, state)


def _minimize_batch(start: Iterate, features: Vector, ridge: Vector) -> Result:
    """`minimize` on a batch. The batch is the last axis, where CPUs vectorize and GPUs read contiguously."""
    size = 1 + reduce(jnp.add, map(jnp.abs, features))
    zero = jnp.zeros_like(size[:1])
    iterations = jnp.zeros_like(size[:1], jnp.int32)
    # The first pass overwrites the weights and the mass, so only their shapes matter.
    first = _State(
        start,
        weights=size,
        mass=zero,
        move=(zero,) * len(features),
        offset=zero,
        status=iterations + RUNNING,
        iterations=iterations,
    )
    problem = _Problem(features, ridge, jnp.log(size), size.max(0, keepdims=True))
    end = _iterate(problem, first)

    # The last step is still to be applied. The probabilities take it to first order.
    rise = inner(end.move, features) + end.offset
    p = end.weights * (1 / end.mass) * jnp.maximum(0, 1 + rise)
    log_p = end.iterate.log_p + rise
    multipliers = tuple(map(jnp.add, end.iterate.multipliers, end.move))
    return Result(Iterate(log_p, multipliers), p, end.status, end.iterations)


def _minimize_batches(count: int, batched: list, *arguments: Any) -> tuple[Result, Result]:
    """Fold a `vmap` into the batch, so that any nest of them runs as one flat loop."""
    start, _, _ = arguments
    rows = start.log_p.shape[-1]

    def fold(x: Array, is_batched: bool) -> Array:
        x = x if is_batched else jnp.broadcast_to(x, (count, *x.shape))
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], count * x.shape[-1])

    def unfold(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], count, rows), -2, 0)

    folded = jax.tree.map(fold, lax.optimization_barrier(list(arguments)), list(batched))
    result = _minimize(*folded)
    return jax.tree.map(unfold, result), jax.tree.map(lambda _: True, result)


_minimize = with_batching_rule(_minimize_batch, _minimize_batches)


def minimize(start: Iterate, features: Vector, active: Vector, ridge: Vector = ()) -> Result:
    """Run Newton's method on one row from `start`, whose largest log probability should be near zero.

    Args:
        start: The first iterate, with `log_p` of shape `(n,)`.
        features: `L` arrays of shape `(n,)`, each scaled so that an error of one is large.
        active: `L` flags that say which features to match. The others keep their multipliers.
        ridge: `L` scalars, zero for a feature that must hold exactly; or none, if the problem is known to be feasible.
    """
    features = tuple(jnp.where(flag, feature, 0) for flag, feature in zip(active, features, strict=True))
    batch_of_one = jax.tree.map(lambda x: x.reshape(-1, 1), (start, features, ridge))
    end = _minimize(*batch_of_one)

    # Drop the batch's axis again, by giving each field the shape that it has for one row.
    scalar = active[0]
    one_row = Result(start, p=start.log_p, status=scalar, iterations=scalar)
    return jax.tree.map(lambda x, like: x.reshape(jnp.shape(like)), end, one_row)
