"""The loss of a fitted chain, and one round of the descent on it.

With `R = P f - E f`, each row's error in the features, the loss adds up the squares of

1. the payoffs' errors next period,
2. their errors in present value, `(I - beta P)^-1 R M`, where `M` holds their value functions,
3. their errors in the long run, which are `pi R M` with a discount factor near one,
4. each row's error in the conditional covariance, in the units of its own shock, and its average, and
5. the errors in each variable's stationary distribution function, which count for most in the tails.

Rows are weighed by the stationary law `pi`. The descent is L-BFGS over the nodes and the square roots of the
probabilities, after a change of variables that evens out the loss's curvature in each node and each row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import dot, small_products
from jaxdisc.base.programs import program
from jaxdisc.methods.fitted.payoffs import DISCOUNT, SINGLE, Payoffs, below, conditional_covs, features

# Every row counts as if this share of the mass were spread evenly, so that rare states get sound rows too.
_EVEN_SHARE = 0.05
# The weights of the rows' covariances, of their average error, which adds up over time, and of the distributions.
_COVARIANCE, _BIAS, _TAILS = 1.0, 9.0, 10.0
# No probability falls below this.
_LEAST = 1e-20
# A node can move this many times further than its own curvature says, since the rows make up for it.
_NODE_STRIDE = 16
# How many past steps L-BFGS remembers.
_MEMORY = 6


# --- The loss ---


def law_of(matrix: Array) -> Array:
    """The stationary law, by a linear solve."""
    count = len(matrix)
    system = jnp.eye(count, dtype=matrix.dtype) - matrix + 1 / count
    return jnp.linalg.solve(system.T, jnp.full(count, 1 / count, matrix.dtype))


def shock_units(covs: Array, count: int) -> Array:
    """`(N, d, d)`, whose columns measure each row's shock in its own standard deviations.

    A direction in which the shock is smaller than nodes can resolve is measured against their spacing instead. One
    with next to no shock, such as a lag's, is measured against its stationary deviation.
    """
    variances, vectors = jnp.linalg.eigh(covs)
    variances = jnp.maximum(variances, 0)
    resolved = 0.05 * count ** (-2 / covs.shape[-1])
    floor = resolved + jnp.exp(-10 * variances / resolved)
    return dot(vectors / jnp.sqrt(variances + floor)[:, None], vectors.mT)


class _Truth(NamedTuple):
    """What a round takes as true: the two regressions' defects at its first nodes, and the units of their shocks."""

    defect: Array
    cov_defect: Array
    units: Array


def _spreads(units: Array, covs: Array) -> Array:
    """The weighted entries of each row's covariance, or of an error in it, in these units."""
    covs = small_products(units.mT, small_products(covs, units))
    left, right = np.triu_indices(units.shape[-1])
    weights = np.sqrt(_COVARIANCE * np.where(left == right, 1, 2)).astype(SINGLE)
    return covs[:, left, right] * weights[None]


def _loss(payoffs: Payoffs, truth: _Truth, nodes: Array, matrix: Array) -> Array:
    count, size = nodes.shape
    values = features(payoffs.waves, nodes)
    found = dot(matrix, values)
    true = dot(values, payoffs.transition) + truth.defect
    errors = found - true
    law = law_of(matrix)

    soon = errors * payoffs.weights[None]
    present = jnp.linalg.solve(jnp.eye(count, dtype=SINGLE) - DISCOUNT * matrix, dot(errors, payoffs.present))
    true_covs = dot(values, payoffs.spreading).reshape(count, size, size) + truth.cov_defect
    spreads = _spreads(truth.units, conditional_covs(found, size) - true_covs)
    by_row = (soon**2).sum(1) + (present**2).sum(1) + (spreads**2).sum(1)

    lasting = (dot(law, errors, payoffs.lasting) ** 2).sum() + _BIAS * (dot(law, spreads) ** 2).sum()
    chances = payoffs.chances
    variables = dot(nodes, payoffs.root[: chances.shape[1]].T)
    tails = (below(variables, law) - chances) ** 2 / (chances * (1 - chances) + 1e-3)
    return dot(law + _EVEN_SHARE / count, by_row) + lasting + _TAILS * tails.mean(0).sum()


# --- The change of variables ---


def _powers(size: int) -> int:
    """How many of the features are the constant, the entries of `z`, and their squares and products."""
    return (size + 1) * (size + 2) // 2


def _node_scales(payoffs: Payoffs, units: Array, nodes: Array, mass: Array) -> Array:
    """`(N, d, d)`: a node moves less where the leading features change quickly, and where its shock is small."""
    slopes = jax.vmap(jax.jacfwd(lambda z: dot(features(payoffs.waves, z[None]), payoffs.leading)[0]))(nodes)
    typical = dot(mass, (slopes**2).sum((1, 2)))
    curvatures = dot(slopes.mT, slopes) + 2 * _COVARIANCE * dot(units, units.mT)
    sizes, vectors = jnp.linalg.eigh(curvatures)
    return _NODE_STRIDE * vectors / jnp.sqrt(sizes + 0.01 * typical)[:, None]


def _row_scales(units: Array, values: Array, matrix: Array) -> tuple[Array, Array]:
    """Two matrices for each row, which act on changes in its means of the `values`: the powers, then the leading ones.

    The loss is most curved in the row's covariance and its means of the leading features. Say that their covariance
    within the row is `C = V' V`. The curvature in the roots of the probabilities is then about `I + V V'`, whose
    inverse root is `I - V g(C) V'`. The first matrix is `g(C)`, and the second undoes a change in those means.
    """
    size = units.shape[-1]

    def curved(own_units: Array, mean: Array) -> Array:
        spreads = _spreads(own_units[None], conditional_covs(mean[None], size))
        return jnp.concatenate([spreads[0], mean[_powers(size) :]])

    def within_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
        chances, own_units = row
        mean = dot(chances, values)
        loadings = jax.jacfwd(curved, 1)(own_units, mean)
        centered = dot(values - mean[None], loadings.T)
        return loadings, dot(centered.T * chances[None], centered)

    loadings, covs = loops.each(within_row, (matrix, units))
    variances, vectors = jnp.linalg.eigh(covs)
    curvatures, loadings = 1 + jnp.maximum(variances, 0)[:, None], dot(loadings.mT, vectors)
    return dot(loadings / (curvatures + jnp.sqrt(curvatures)), loadings.mT), dot(
        loadings / curvatures, loadings.mT
    ) / 2


def _evened(
    payoffs: Payoffs, units: Array, nodes: Array, matrix: Array, stride: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """The chain as a function of a move `(N, d + N)` from this one, in which the loss is about equally curved.

    When nodes move, the rows make up for it at once. Otherwise the descent would zigzag between the two.
    """
    count, size = nodes.shape
    mass = jnp.maximum(law_of(matrix), 0) + _EVEN_SHARE / count
    before = features(payoffs.waves, nodes)
    basis = jnp.concatenate([jnp.eye(before.shape[1], _powers(size), dtype=SINGLE), payoffs.leading], 1)
    basis_ahead = dot(payoffs.transition, basis)
    values = dot(before, basis)
    means, roots = dot(matrix, values), jnp.sqrt(matrix)
    node_scales = stride * _node_scales(payoffs, units, nodes, mass)
    evening, mending = _row_scales(units, values, matrix)

    def moved(move: Array) -> tuple[Array, Array]:
        of_nodes, of_roots = jnp.split(move / jnp.sqrt(mass)[:, None], [size], 1)
        new_nodes = payoffs.inside(nodes + (node_scales * of_nodes[:, None]).sum(2))
        # These are the first-order changes in the rows' errors that come from the nodes, and from the rows themselves.
        shifts = features(payoffs.waves, new_nodes) - before
        from_nodes = dot(matrix, dot(shifts, basis)) - dot(shifts, basis_ahead)
        change = of_roots * roots
        from_rows = dot(change, values) - change.sum(1, keepdims=True) * means
        undone = (evening * from_rows[:, None] + mending * from_nodes[:, None]).sum(2)
        kept = 1 - dot(undone, values.T) + (undone * means).sum(1, keepdims=True)
        weights = (of_roots + roots * kept) ** 2 + _LEAST
        return new_nodes, weights / weights.sum(1, keepdims=True)

    return moved


# --- The descent ---


class _Search(NamedTuple):
    """The state of L-BFGS.

    Attributes:
        point: The best point so far, with its `loss` and its `gradient`.
        length: The share of the full step to try next.
        scale: The inverse curvature that is assumed in the directions that no past step has taken.
        steps: The past steps, in a ring, and `changes` those of the gradient. Unused rows are zero.
        taken: How many steps have been remembered.
    """

    point: Array
    loss: Array
    gradient: Array
    length: Array
    scale: Array
    steps: Array
    changes: Array
    taken: Array


def _direction(search: _Search) -> Array:
    """The quasi-Newton step, in the compact form of Byrd, Nocedal and Schnabel (1994)."""
    steps, changes, gradient, scale = search.steps, search.changes, search.gradient, search.scale
    ages = (search.taken - 1 - jnp.arange(_MEMORY, dtype=jnp.int32)) % _MEMORY
    products = dot(steps, changes.T)
    curvatures = jnp.diagonal(products)
    ordered = jnp.where(ages[:, None] >= ages[None], products, 0) + jnp.diag((curvatures == 0).astype(SINGLE))
    first = jnp.linalg.solve(ordered, dot(steps, gradient))
    rest = scale * (gradient - dot(first, changes))
    second = jnp.linalg.solve(ordered.T, curvatures * first - dot(changes, rest))
    return -rest - dot(second, steps)


def _minimized(loss: Callable[[Array], Array], size: int, evaluations: Array) -> tuple[Array, Array]:
    """The best point found from zero, and its loss.

    Each turn evaluates the loss once, and a step that fails is shortened in the next turn. So the loss is compiled
    once, and there is no inner loop for a line search.
    """

    def turn(number: Array, search: _Search) -> _Search:
        step = search.length * _direction(search)
        value, gradient = jax.value_and_grad(loss)(search.point + step)
        change = gradient - search.gradient
        curvature = dot(step, change)
        is_better = (value <= search.loss + 1e-4 * dot(search.gradient, step)) & jnp.isfinite(curvature)
        is_learnt = is_better & (curvature > 0)
        slot = search.taken % _MEMORY

        def remembered(ring: Array, new: Array) -> Array:
            return ring.at[slot].set(jnp.where(is_learnt, new, ring[slot]))

        scale = jnp.where(is_learnt, curvature / dot(change, change), search.scale)
        point, value_kept, gradient_kept = loops.either(
            is_better, (search.point + step, value, gradient), search[:3]
        )
        return _Search(
            point,
            value_kept,
            gradient_kept,
            length=jnp.where(is_better, 1, 0.3 * search.length),
            # The first step aims to take a hundredth off the loss.
            scale=jnp.where(number == 0, 0.01 * value / dot(gradient, gradient), scale),
            steps=remembered(search.steps, step),
            changes=remembered(search.changes, change),
            taken=search.taken + is_learnt.astype(jnp.int32),
        )

    zero, one, ring = jnp.zeros(size, SINGLE), jnp.ones((), SINGLE), jnp.zeros((_MEMORY, size), SINGLE)
    found = loops.fori_loop(
        0, evaluations, turn, _Search(zero, jnp.inf * one, zero, one, one, ring, ring, jnp.int32(0))
    )
    return found.point, found.loss


@program()
def descended(
    payoffs: Payoffs, nodes: Array, matrix: Array, expected: Array, evaluations: Array, stride: Array
) -> tuple[Array, Array, Array]:
    """The nodes, the matrix and the loss after a round, given the expected features at these nodes.

    The first evaluation is of the chain as it is, so a round of one only measures it. `stride` scales the nodes'
    steps, and zero holds them still.
    """
    count, size = nodes.shape
    values, covs = features(payoffs.waves, nodes), conditional_covs(expected, size)
    cov_defect = covs - dot(values, payoffs.spreading).reshape(covs.shape)
    truth = _Truth(expected - dot(values, payoffs.transition), cov_defect, shock_units(covs, count))
    moved = _evened(payoffs, truth.units, nodes, matrix, stride)

    def loss(move: Array) -> Array:
        return _loss(payoffs, truth, *moved(move.reshape(count, -1)))

    move, least = _minimized(loss, count * (size + count), evaluations)
    return *moved(move.reshape(count, -1)), least
