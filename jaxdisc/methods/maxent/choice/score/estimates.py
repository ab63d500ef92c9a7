"""The error of an even grid on a rotated VAR, estimated without building its chain.

An axis's nodes get the bell-shaped weights that have its true variance. Given its node, the conditional mean is normal,
but cannot pass what the other axes' ends allow. A row errs if that mean is near or past an end, or between nodes that
are over two shocks apart. Errors are summed in absolute value, so none cancel.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops
from jaxdisc.base.linalg import diagonal
from jaxdisc.methods.maxent.choice.score.feasibility import Dynamics

# How many nodes of an axis are looked at. They are consecutive at the end, and thin out.
_SAMPLES = 24
# Rows count as feasible only with this much variance to spare.
_SPARE = 0.015


class AxisMoments(NamedTuple):
    """What the estimate needs of an axis.

    Attributes:
        std: Its stationary standard deviation.
        slope: The absolute coefficient in a regression of its conditional mean on its own current value.
        rest: The standard deviation of that regression's residual, which the other axes bring.
        own: The VAR's coefficient on its own value, with the sign of the regression's taken out.
        gains: The relative change in each variable's variance for a unit of conditional variance lost on this axis.
        share: The largest relative change that this makes in a variable's conditional variance.
    """

    std: Array
    slope: Array
    rest: Array
    own: Array
    gains: Array
    share: Array


def axis_moments(system: Dynamics) -> AxisMoments:
    """Those of every axis, stacked."""
    size, std = len(system.sizes), system.std
    slope = (system.coefs * system.cov).sum((0, 2)) / std**2
    rest = jnp.sqrt(jnp.maximum(std**2 * (1 - slope**2) - 1, 1e-6))
    gains = (system.gains * jnp.eye(size, dtype=std.dtype)[None]).sum(2).T
    own = jnp.where(slope < 0, -1, 1).astype(std.dtype) * diagonal(system.coefs[0])
    return AxisMoments(std, jnp.abs(slope), rest, own, gains[:, :size], gains[:, size:].max(1))


def pulls(system: Dynamics, halves: Array) -> Array:
    """How far everything but an axis's own current value can move its mean."""
    return (jnp.abs(system.coefs).sum(0) * halves[None]).sum(1) - jnp.abs(diagonal(system.coefs[0])) * halves


@jax.jit
def axis_errors(variances: Array, axis: AxisMoments, pull: Array, n: Array, half: Array) -> Array:
    """An axis's errors: in the conditional mean, in the conditional variance, then in each variable's variance.

    It has `n` nodes from `-half` to `half`, and `pull` is its entry of `pulls`. `variances` are the least and the
    greatest variance of its shock.
    """
    order, step, rest = lax.iota(half.dtype, _SAMPLES + 1) - 0.5, 2 * half / (n - 1), axis.rest
    # Each sampled node `x` stands for `widths` nodes.
    edges = order + jnp.round(((order + 0.5) / _SAMPLES) ** 4 * jnp.maximum(n - _SAMPLES, 0))
    widths = jnp.where(edges[1:] < n, edges[1:] - edges[:-1], 0)
    x = half - step * jnp.floor((edges[1:] + edges[:-1]) / 2)
    squares = (jnp.maximum(x, -half) / axis.std) ** 2

    # Newton steps on the width of the bell-shaped weights, so that they have the true variance.
    def fit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = widths * jnp.exp(-state[0] * squares)
        weights = weights / weights.sum()
        second, fourth = (weights * squares).sum(), (weights * squares**2).sum()
        return state[0] + jnp.clip(second * jnp.log(second) / (fourth - second**2 + 1e-6), -1, 1), weights

    weights = loops.fori_loop(0, 4, fit, (jnp.full_like(half, 0.5), squares))[1]
    mean = axis.slope * x
    min_variance = variances[0] * (1 - _SPARE)
    max_variance = variances[1] * (1 + _SPARE)
    # A mean beyond `rim` leaves too little room for the variance. One within `gap` of a midpoint forces too much.
    rim = jnp.sqrt(jnp.maximum(half**2 - max_variance, 0))
    gap = jnp.sqrt(jnp.maximum(step**2 / 4 - min_variance, 0))
    off = jnp.abs((mean + half + step / 2) % step - step / 2)
    top, swing = axis.own * x + pull - mean, pull + jnp.abs((axis.own - axis.slope) * x)
    marks = (
        jnp.stack([rim - mean, half - mean, top, step / 2 - gap - off, step / 2 - gap + off, swing]) / rest
    )
    # How far the mean passes each mark, on average.
    past = rest * (
        jnp.exp(-(marks**2) / 2) / math.sqrt(2 * math.pi) - marks * lax.erfc(marks / math.sqrt(2)) / 2
    )
    near, beyond, above, below = (
        jnp.maximum(past[k] - past[most], 0) for k, most in ((0, 2), (1, 2), (3, 5), (4, 5))
    )
    # The variance that rows near the ends lose, and that rows between distant nodes add.
    lost = 2 * (weights * (near - beyond)).sum() * max_variance / (half - rim)
    lost += jnp.maximum(max_variance - half**2, 0)
    average = gap**2 * 4 / 3 * gap / step
    most = average + (gap**2 - average) * jnp.exp(-((4 * rest / step) ** 2))
    added = (weights * jnp.minimum(2 * gap * (above + below), most)).sum()
    outside = 2 * (weights * beyond).sum()
    conditional = jnp.stack([jnp.sqrt(axis.share) * outside, axis.share * (lost + added / min_variance)])
    return jnp.concatenate([conditional, axis.gains * (lost + added + 2 * half * outside)])


def error(system: Dynamics, spans: Array) -> Array:
    """The estimate of `Accuracy.error`."""
    halves, each = spans * system.std, jax.vmap(axis_errors, (None, 0, 0, 0, 0))
    return (
        each(system.variances, axis_moments(system), pulls(system, halves), system.sizes, halves).sum(0).max()
    )
