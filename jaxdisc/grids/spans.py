"""The automatic half-width of one axis, in closed form."""

import math
from typing import Any

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp

# The widest spacing, in standard deviations, on which a row can have a normal's kurtosis.
NORMAL_SPACING = math.sqrt(3)
# Equal exponents would make this pi. Aliasing has the larger constant in front, which calls for less.
_BALANCE = 2.5
# From this many points on, an axis has them crowded at the center, as closely as on an even grid with this span.
MANY_POINTS, _CENTRAL_SPAN = 50, 4.2


def balanced_span(
    n: int | Array,
    ratio: Array,
    moments: int,
    min_std: Array | float = 1.0,
    tails: Array | float = 1.0,
    spacing: Array | float = NORMAL_SPACING,
) -> Array:
    """The half-width of an even grid, in unconditional standard deviations.

    An even grid errs in two ways. Cutting off at `s` standard deviations loses `exp(-s^2 / 2)`, and a
    spacing of `d` shock deviations aliases `exp(-2 pi^2 / d^2)`. The span balances them, with a spacing
    of at most `spacing`.

    For a persistent axis that is less than the papers' `sqrt(n - 1)`, which matches two moments at any
    persistence, and so that is the floor. Higher moments need the finer spacing and may go below it.

    Args:
        n: The number of points.
        ratio: The unconditional standard deviation over the shock's.
        moments: How many moments the rows must match.
        min_std: The smallest shock standard deviation that matters, over the typical one.
        tails: How many times further than a normal's the tails reach, times how smooth the density is.
        spacing: The widest spacing, in shock standard deviations.
    """
    finest = min_std * (n - 1) * spacing / 2 / ratio
    balanced = xp.minimum(xp.sqrt(_BALANCE * (n - 1) * min_std * tails / ratio), finest)
    floor = min_std * xp.sqrt(xp.asarray(n - 1, balanced.dtype))
    if moments > 2:
        floor = xp.where(finest > 3, xp.minimum(floor, 0.97 * finest), floor)
        balanced = xp.minimum(balanced, 0.97 * finest)
    return xp.maximum(balanced, floor)


def least_half_width(own: Any, pull: Any, variance: Any) -> Any:
    """The least `h` at which the row at an end of `[-h, h]` can have this variance.

    That row's mean is at most `m = own * h + pull`, and the most variance it can have is `h² - m²`.
    """
    return (own * pull + (pull**2 + variance * (1 - own**2)) ** 0.5) / (1 - own**2)


def crowded_axis(n: int, std: Array, own: Array, pull: Array) -> tuple[Array, Array, Array]:
    """The span and the bend that put many points where a normal law has its mass, and whether every row is then exact.

    The nodes `s sinh(c u) / sinh(c)` are as close at the center as an even grid's over 4.2 standard deviations, which
    ties the span `s` to the bend `c`. The span is 6.5, and more past 100 points. Persistence may move it: the end row
    has its mean `d` from the end, and with nodes `h` apart it needs `d (h - d) < 1` to match its variance, and
    `d (h + d) > 1` to do so without a jump across the grid.

    Args:
        n: The number of points.
        std: The unconditional standard deviation over the shock's.
        own: The absolute coefficient on the axis's own value.
        pull: How far the other axes can move its mean, in shock deviations.
    """

    def judge(bend: Array) -> tuple[Array, Array, Array]:
        span = _CENTRAL_SPAN * xp.sinh(bend) / bend
        spacing = span * std * (1 - xp.sinh(bend * (n - 3) / (n - 1)) / xp.sinh(bend))
        least, most = (1 - own) * span * std - pull, (1 - own) * span * std + pull
        too_coarse = (spacing > 1.9) & (most * spacing > 1)
        return span, too_coarse, (least > 0) & (least * (spacing + least / 2) > 1)

    def is_past(bend: Array) -> Array:
        span, too_coarse, has_room = judge(bend)
        return too_coarse | (has_room & (span > 6.5 * max(n / 100, 1) ** 0.2))

    low, high = loops.bisect(is_past, 0 * std + 0.5, 0 * std + 6, 24)
    bend = xp.where(judge(high)[1], low, high)
    span, too_coarse, has_room = judge(bend)
    return span, bend, has_room & ~too_coarse


def spans_for_linear_moves(
    sizes: tuple[int, ...], moments: int, pulls: Array, drifts: Array, stds: Array, tails: Any = 1
) -> Array:
    """Half-widths for axes of unit variance that move by any of `M` linear rules, with normal shocks or none.

    A row matches its variance if its mean is far enough from the ends, and the nodes around it are under two shock
    deviations apart. So each axis is widened until the first holds, but not past the second.

    Args:
        sizes: The points on each of `K` axes.
        moments: How many moments the rows must match.
        pulls: `(M, K, K)`, the absolute slopes.
        drifts: `(M, K)`, the absolute intercepts.
        stds: `(M, K)`, the shocks' standard deviations.
        tails: How many times further than a normal's each axis's tails may reach.
    """
    n, identity = xp.asarray(sizes, stds.dtype), xp.eye(len(sizes), dtype=stds.dtype)
    own, others = xp.minimum((pulls * identity[None]).sum(2), 1 - 1e-6), pulls * (1 - identity[None])
    shocked, kept = (stds > 0).any(0), 1 - own**2
    min_std = xp.where(stds > 0, stds, 1).min(0)
    start = balanced_span(n, 1 / min_std, moments)
    # An axis that moves by itself has each mean close to a node, and then wider spacing does no harm.
    alone = xp.where(
        others.sum(2) + drifts < 1e-4, xp.minimum(stds * xp.sqrt((n[None] - 1) / kept), start[None]), 0
    )
    spaced = xp.maximum((0.99 if moments < 3 else 0.84) * (n[None] - 1) * stds, alone)
    # Where the two conditions conflict, cutting the tails is worse than a little extra variance.
    least = xp.minimum(xp.sqrt(n - 1), 0.56 * xp.log(n) + 1.35)
    # For long tails the spacing may stay wide for longer, but it must still shrink as the points grow.
    normal = xp.maximum(1.5 * start, 6)
    far = xp.clip(1.8 * (n - 1) ** 0.75 * min_std, normal, xp.maximum(tails, 1) * normal)
    most = xp.clip(xp.where(stds > 0, spaced, xp.inf).min(0), least, far)
    most = xp.where(shocked, most, xp.sqrt(2 * xp.log(n)) + 0.5)

    def widen(spans: Array) -> Array:
        pull = drifts + (others * spans[None, None]).sum(2)
        needed = 1.001 * least_half_width(own, pull, stds**2)
        return xp.minimum(xp.maximum(spans, needed.max(0)), most)

    return loops.settle(widen, xp.where(shocked, xp.minimum(start, most), 1), 30)


def widest_spacing(skewness: Array, kurtosis: Array, dtype: Any) -> Array:
    """The widest spacing, up to a normal's, on which four moments can match wherever the mean falls.

    A product of two factors `(z - a)(z - a - step)`, with each `a` a node, is nowhere negative on the grid.
    So its expectation must not be negative, and away from the grid's ends nothing else is needed.
    """
    steps = NORMAL_SPACING * xp.linspace(0.4, 1, 25, dtype=dtype)
    step = steps[:, None, None]
    a = xp.linspace(-2, 1, 25, dtype=dtype)[None, :, None] - step / 2
    b = a + step * xp.arange(1, 6, dtype=dtype)[None, None]
    (p, q), (r, s) = ((2 * x + step, x * (x + step)) for x in (a, b))
    fails = (kurtosis - (p + r) * xp.abs(skewness) + (q + s + p * r) + q * s).min((1, 2)) < -1e-3
    return xp.where(fails.any(), steps[xp.maximum(fails.argmax() - 1, 0)], steps[-1])


def finest_bend(share: Array) -> Array:
    """The bend of a grid that is finest this share of the way to its ends, where the last conditional means fall.

    It approximates the `c` that minimizes `c * hypot(1 / sinh(c), share)`. Past a share of 0.577 that is an even grid.
    """
    return 2.05 * xp.maximum(xp.log(0.577 / share), 0) ** 0.72
