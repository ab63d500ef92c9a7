"""Where the grid of each axis goes. These defaults suit a law that is roughly normal; a family overrides the rest."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxdisc.base import loops, quadrature
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.quadrature import Nodes, unit_interval

# --- The grids of the papers, on one axis.


ON_INTERVAL = ("even", "gauss-legendre", "clenshaw-curtis")
NAMES = ("even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis")


class Scales(NamedTuple):
    """Where an axis lives: its unconditional mean and standard deviation, and that of its shock."""

    center: Array
    std: Array
    shock_std: Array


def on_interval(name: str, low: Array, high: Array, n: int, dtype: Any) -> Nodes:
    """One of the rules in `ON_INTERVAL`. Weights average one."""
    if name == "even":
        return quadrature.even(low, high, n, dtype)
    rule = (quadrature.gauss_legendre if name == "gauss-legendre" else quadrature.clenshaw_curtis)(n, dtype)
    return Nodes((low + high) / 2 + (high - low) / 2 * rule.points, rule.log_weights + math.log(n))


def normal_quantiles(numerators: Array, denominator: int) -> Array:
    """Standard normal quantiles of fractions, exactly symmetric around one half."""
    lower = xp.ndtri(xp.minimum(numerators, denominator - numerators) / denominator)
    return xp.where(2 * numerators > denominator, -lower, lower)


def quantile(scales: Scales, n: int, dtype: Any) -> Nodes:
    """The medians of `n` cells that are equally likely under a normal law."""
    marks = scales.center + scales.std * normal_quantiles(xp.arange(1, 2 * n, dtype=dtype), 2 * n)
    return quadrature.cells(marks[::2])._replace(edges=marks[1::2])


def gauss_hermite(center: Array, std: Array, n: int, dtype: Any) -> Nodes:
    """The Gaussian rule of a normal law, reweighted to integrate against any density."""
    rule = quadrature.gauss_hermite(n, dtype)
    return Nodes(center + std * rule.points, rule.log_weights + (rule.points**2 + math.log(2 * math.pi)) / 2)


# --- The automatic half-width of one axis, in closed form.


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


# --- Adjust the spans of one axis until its rows can match their mean and variance.


_FACTORS = (1.0, 0.92, 1.08, 0.84, 0.75, 0.65, 0.55)


def feasible_spans(
    rows: Callable[[Array, Array], tuple[Array, Array, Array, Array]], guess: Array, symmetric: bool
) -> tuple[Array, Array]:
    """The spans nearest to a guess on which every row is feasible, or else with the least weighted error.

    Args:
        rows: Takes the spans below and above, and returns the nodes and each row's conditional mean,
            conditional standard deviation and stationary log weight.
        guess: The span with the best tails, or one for each side.
        symmetric: Whether to keep the two spans equal.
    """
    pairs = [(a, b) for a in _FACTORS for b in _FACTORS if a == b or not symmetric]
    factors = xp.asarray(
        sorted(pairs, key=lambda pair: abs(pair[0] - 1) + 1.1 * abs(pair[1] - 1)), guess.dtype
    )
    candidates = xp.broadcast_to(guess, factors.shape) * factors

    def error(spans: Array) -> Array:
        points, means, stds, log_weights = rows(*spans)
        above = xp.clip(xp.searchsorted(points, means), 1, len(points) - 1)
        least = (means - points[above - 1]) * (points[above] - means) / stds**2
        most = (means - points[0]) * (points[-1] - means) / stds**2
        margin = by_precision(guess, 1e-6, 1e-3)
        misses = xp.maximum(least - 1 + margin, 0) + xp.maximum(1 + margin - most, 0)
        return (xp.softmax(log_weights) * misses).sum()

    # The host takes the candidates one at a time, so it first tries the one that usually wins.
    if xp.on_host and error(candidates[0]) < 1e-13:
        return candidates[0, 0], candidates[0, 1]
    errors = loops.vmap(error, candidates)
    below, above = candidates[xp.argmin(xp.where(errors < 1e-13, 0, errors))]
    return below, above


# --- The automatic grid of an axis whose support has a lower end, in standard deviations from its mean.


# The room that stands for none: no grid reaches this far.
UNBOUNDED = 1e4


def _shape(room: Array) -> Array:
    """The log standard deviation of the lognormal law whose end lies this far below its mean."""
    return xp.sqrt(xp.log1p(room**-2))


def _quantile(room: Array, normal: Array | float) -> Array:
    shape = _shape(room)
    return room * xp.expm1(shape * (normal - shape / 2))


def _skew(ratio: Array) -> Array:
    """One for independent draws, and zero for an axis so persistent that its shock needs even spacing everywhere."""
    return 1 / (1 + (100 * (ratio - 1)) ** 2)


def spans(
    below: Array, above: Array, normal: Array, room: Array, ratio: Array, moments: int
) -> tuple[Array, Array]:
    """Spans for an even grid, moved towards those that are `normal` in the log, and kept inside the support."""
    skew = xp.where(room < UNBOUNDED, _skew(ratio), 0)
    # The weight of a moment of this order lies that many log deviations up.
    top = _quantile(room, xp.maximum(normal, 1 + max(moments, 2) * _shape(room)))
    bottom = -_quantile(room, -normal)
    return xp.minimum(below + skew * (bottom - below), 0.999 * room), above * (top / above) ** skew


def nodes(n: int, below: Array, above: Array, room: Array, ratio: Array) -> Nodes:
    """Nodes that are even in the log of the distance from the end, or less bent for a persistent axis.

    `ratio` is the axis's standard deviation over its shock's.
    """
    below = xp.minimum(below, room * (1 - 1e-5))
    slack = room * (1 / _skew(ratio) - 1)
    bend = xp.maximum(xp.log1p((above + below) / (room - below + slack)), 1e-6)
    t = bend * (unit_interval(n, room.dtype) + 1) / 2
    return Nodes((above + below) * xp.expm1(t) / xp.expm1(bend) - below, t - bend / 2)


# --- Where the grid of each axis goes. These defaults suit a law that is roughly normal; a family overrides the rest.


class GridRules:
    """The part of a process that places nodes. All of it follows from `scales`."""

    #: The named grids that suit the process's support.
    grids: ClassVar[tuple[str, ...]] = NAMES
    #: A sentence for a warning, on what more points cannot mend.
    grid_advice: ClassVar[str] = ""
    #: The axes whose shocks change in size with the state, for which uneven nodes are searched.
    volatile_axes: Any = ()
    #: A Gaussian AR(1) axis that is the log of a variance, whose mean the grid has to match.
    #: A process that has one also has `log_variance_std`.
    log_variance_axis: ClassVar[int | None] = None
    # Whether a pinned grid's spans follow the persistence that `scales` shows.
    _spans_follow: ClassVar[bool] = False
    dtype: Any

    def scales(self, k: int) -> Scales:
        """Where axis `k` lives."""
        raise NotImplementedError

    def middle(self, k: int) -> Array:
        """Where the axis's only node goes if it has just one."""
        return self.scales(k).center

    def from_points(self, k: int, points: Array) -> Array:
        """The user's own points for axis `k`, in the coordinates of that axis."""
        return points

    def accepts_axis_points(self) -> bool:
        """Whether each axis is one of the user's variables, so that `from_points` makes sense."""
        return True

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        """The ends of a named grid on axis `k`."""
        center, std, _ = self.scales(k)
        half = std * (math.sqrt(n - 1) if span is None else span)
        return center - half, center + half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        """How far the automatic grid reaches below and above the center, in standard deviations."""
        _, std, shock_std = self.scales(k)
        span = balanced_span(shape[k], std / shock_std, moments)
        return span, span

    def auto_bend(self, k: int, below: Array, above: Array) -> Array | None:
        """The bend of the automatic grid with these spans, as in `bent_nodes`, or `None` for `auto_nodes`."""
        return None

    def bent_nodes(self, k: int, n: int, below: Array, above: Array, bend: Array) -> Nodes:
        """Nodes that are `cosh(bend)` times as far apart at the ends as at the center."""
        center, std, _ = self.scales(k)
        unit = quadrature.bent(below, above, bend, n)
        return unit._replace(points=center + std * unit.points)

    def room_below(self, k: int) -> Array | None:
        """How many standard deviations below its center the axis's support ends, or `None` if it never does."""
        return None

    def auto_nodes(self, k: int, n: int, below: Array, above: Array) -> Nodes:
        """The automatic grid with these spans."""
        (center, std, shock_std), room = self.scales(k), self.room_below(k)
        if room is None:
            return quadrature.even(center - below * std, center + above * std, n, self.dtype)
        unit = nodes(n, below, above, room, std / shock_std)
        return unit._replace(points=center + std * unit.points)
