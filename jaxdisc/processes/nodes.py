"""Where the grid of each axis goes.

A grid that is too narrow cuts off the tails. One that is too wide has nodes so far apart that a row cannot match its
variance. The rules here weigh the two, and state the result as a *span*: the distance from the center to an end, in
unconditional standard deviations. The *bend* says how much closer the nodes are at the center than at the ends.

Start with `GridRules` at the end, which every process inherits. Its defaults suit a law that is roughly normal, and a
family overrides the rest. The sections before it are its tools: the named grids of Farmer and Toda (2017), spans in
closed form, a search for spans on which every row is feasible, and grids for a support with a lower end.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxdisc.base import loops, quadrature
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.quadrature import Nodes, unit_interval
from jaxdisc.base.types import DType

# --- The grids of the papers, on one axis ---


ON_INTERVAL = ("even", "gauss-legendre", "clenshaw-curtis")
NAMES = ("even", "quantile", "gauss-hermite", "gauss-legendre", "clenshaw-curtis")


class Scales(NamedTuple):
    """Where an axis lives, in its own coordinates.

    Attributes:
        center: Its unconditional mean.
        std: Its unconditional standard deviation.
        shock_std: The standard deviation of its shock.
    """

    center: Array
    std: Array
    shock_std: Array


def on_interval(name: str, low: Array, high: Array, n: int, dtype: DType) -> Nodes:
    """One of the rules in `ON_INTERVAL`. Weights average one."""
    if name == "even":
        return quadrature.even(low, high, n, dtype)
    make_rule = quadrature.gauss_legendre if name == "gauss-legendre" else quadrature.clenshaw_curtis
    rule = make_rule(n, dtype)
    points = (low + high) / 2 + (high - low) / 2 * rule.points
    return Nodes(points, rule.log_weights + math.log(n))


def normal_quantiles(numerators: Array, denominator: int) -> Array:
    """Standard normal quantiles of fractions, exactly symmetric around one half."""
    lower = xp.ndtri(xp.minimum(numerators, denominator - numerators) / denominator)
    return xp.where(2 * numerators > denominator, -lower, lower)


def quantile(scales: Scales, n: int, dtype: DType) -> Nodes:
    """The medians of `n` cells that are equally likely under a normal law."""
    # The quantiles of 1 / 2n, 2 / 2n, ... are by turns the median of a cell and the edge between two.
    marks = scales.center + scales.std * normal_quantiles(xp.arange(1, 2 * n, dtype=dtype), 2 * n)
    return quadrature.cells(marks[::2])._replace(edges=marks[1::2])


def gauss_hermite(center: Array, std: Array, n: int, dtype: DType) -> Nodes:
    """The Gaussian rule of a normal law, reweighted to integrate against any density."""
    rule = quadrature.gauss_hermite(n, dtype)
    points = center + std * rule.points
    minus_log_density = (rule.points**2 + math.log(2 * math.pi)) / 2
    return Nodes(points, rule.log_weights + minus_log_density)


# --- Spans and bends in closed form ---


# The widest spacing, in standard deviations, on which a row can have a normal's kurtosis.
NORMAL_SPACING = math.sqrt(3)
# Equal exponents would make this pi. Aliasing has the larger constant in front, which calls for less.
_BALANCE = 2.5
# From this many points on, an axis has them crowded at the center.
MANY_POINTS = 50
# They are then as close there as on an even grid with this span.
_CENTRAL_SPAN = 4.2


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
    # This is the span at which the nodes are exactly `spacing` apart.
    finest = min_std * (n - 1) * spacing / 2 / ratio
    balanced = xp.minimum(xp.sqrt(_BALANCE * (n - 1) * min_std * tails / ratio), finest)
    floor = min_std * xp.sqrt(xp.asarray(n - 1, balanced.dtype))
    if moments > 2:
        floor = xp.where(finest > 3, xp.minimum(floor, 0.97 * finest), floor)
        balanced = xp.minimum(balanced, 0.97 * finest)
    return xp.maximum(balanced, floor)


def least_half_width(own: Any, pull: Array | float, variance: Array | float) -> Any:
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
        """The span for this bend, whether the last nodes are too far apart, and whether the end row has room."""
        span = _CENTRAL_SPAN * xp.sinh(bend) / bend
        # These are `h`, and the least and the greatest `d`, in shock deviations.
        spacing = span * std * (1 - xp.sinh(bend * (n - 3) / (n - 1)) / xp.sinh(bend))
        reversion = (1 - own) * span * std
        least, most = reversion - pull, reversion + pull
        too_coarse = (spacing > 1.9) & (most * spacing > 1)
        has_room = (least > 0) & (least * (spacing + least / 2) > 1)
        return span, too_coarse, has_room

    def is_past(bend: Array) -> Array:
        span, too_coarse, has_room = judge(bend)
        wide_enough = span > 6.5 * max(n / 100, 1) ** 0.2
        return too_coarse | (has_room & wide_enough)

    low, high = loops.bisect(is_past, 0 * std + 0.5, 0 * std + 6, 24)
    _, high_is_too_coarse, _ = judge(high)
    bend = xp.where(high_is_too_coarse, low, high)
    span, too_coarse, has_room = judge(bend)
    return span, bend, has_room & ~too_coarse


def spans_for_linear_moves(
    sizes: tuple[int, ...], moments: int, pulls: Array, drifts: Array, stds: Array, tails: Array | float = 1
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
    n = xp.asarray(sizes, stds.dtype)
    identity = xp.eye(len(sizes), dtype=stds.dtype)
    # An axis's slope on itself is kept below one, as the formulas divide by `1 - own**2`.
    own = xp.minimum((pulls * identity[None]).sum(2), 1 - 1e-6)
    others = pulls * (1 - identity[None])
    shocked = (stds > 0).any(0)
    renewed = 1 - own**2
    min_std = xp.where(stds > 0, stds, 1).min(0)
    start = balanced_span(n, 1 / min_std, moments)

    # An axis that moves by itself has each mean close to a node, and then wider spacing does no harm.
    moves_alone = others.sum(2) + drifts < 1e-4
    span_alone = xp.minimum(stds * xp.sqrt((n[None] - 1) / renewed), start[None])
    alone = xp.where(moves_alone, span_alone, 0)
    # The spacing stays just under 2 shock deviations, or just under `NORMAL_SPACING` for higher moments.
    half_spacing = 0.99 if moments < 3 else 0.84
    spaced = xp.maximum(half_spacing * (n[None] - 1) * stds, alone)
    # Where the two conditions conflict, cutting the tails is worse than a little extra variance.
    least = xp.minimum(xp.sqrt(n - 1), 0.56 * xp.log(n) + 1.35)
    # For long tails the spacing may stay wide for longer, but it must still shrink as the points grow.
    normal = xp.maximum(1.5 * start, 6)
    far = xp.clip(1.8 * (n - 1) ** 0.75 * min_std, normal, xp.maximum(tails, 1) * normal)
    spaced_for_all = xp.where(stds > 0, spaced, xp.inf).min(0)
    most = xp.clip(spaced_for_all, least, far)
    most = xp.where(shocked, most, xp.sqrt(2 * xp.log(n)) + 0.5)

    def widen(spans: Array) -> Array:
        pull = drifts + (others * spans[None, None]).sum(2)
        needed = 1.001 * least_half_width(own, pull, stds**2)
        return xp.minimum(xp.maximum(spans, needed.max(0)), most)

    # Widening one axis pulls harder on the others, so we repeat until the spans settle.
    initial = xp.where(shocked, xp.minimum(start, most), 1)
    return loops.settle(widen, initial, 30)


def widest_spacing(skewness: Array, kurtosis: Array, dtype: DType | None) -> Array:
    """The widest spacing, up to a normal's, on which four moments can match wherever the mean falls.

    A product of two factors `(z - a)(z - a - step)`, with each `a` a node, is nowhere negative on the grid.
    So its expectation must not be negative, and away from the grid's ends nothing else is needed.
    """
    # The three dimensions are the spacing, the place of the first pair of nodes, and the distance to the second.
    steps = NORMAL_SPACING * xp.linspace(0.4, 1, 25, dtype=dtype)
    step = steps[:, None, None]
    a = xp.linspace(-2, 1, 25, dtype=dtype)[None, :, None] - step / 2
    b = a + step * xp.arange(1, 6, dtype=dtype)[None, None]
    # The factors are `z^2 - p z + q` and `z^2 - r z + s`.
    p, q = 2 * a + step, a * (a + step)
    r, s = 2 * b + step, b * (b + step)
    expectation = kurtosis - (p + r) * xp.abs(skewness) + (q + s + p * r) + q * s
    fails = expectation.min((1, 2)) < -1e-3
    before_first_failure = xp.maximum(fails.argmax() - 1, 0)
    return xp.where(fails.any(), steps[before_first_failure], steps[-1])


def finest_bend(share: Array) -> Array:
    """The bend of a grid that is finest this share of the way to its ends, where the last conditional means fall.

    It approximates the `c` that minimizes `c * hypot(1 / sinh(c), share)`. Past a share of 0.577 that is an even grid.
    """
    return 2.05 * xp.maximum(xp.log(0.577 / share), 0) ** 0.72


# --- The search for spans on which every row can match its mean and variance ---


# The multiples of the guess that are tried.
_FACTORS = (1.0, 0.92, 1.08, 0.84, 0.75, 0.65, 0.55)
# A weighted error below this counts as none.
_NO_ERROR = 1e-13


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

    def distance_from_guess(pair: tuple[float, float]) -> float:
        below, above = pair
        return abs(below - 1) + 1.1 * abs(above - 1)

    pairs = [(factor, factor) for factor in _FACTORS] if symmetric else list(product(_FACTORS, _FACTORS))
    factors = xp.asarray(sorted(pairs, key=distance_from_guess), guess.dtype)
    candidates = xp.broadcast_to(guess, factors.shape) * factors

    def error(spans: Array) -> Array:
        points, means, stds, log_weights = rows(*spans)
        above = xp.clip(xp.searchsorted(points, means), 1, len(points) - 1)
        # A row has the least variance on the two nodes around its mean, and the most on the two ends. Over the true
        # variance, the first must be below one and the second above it.
        least = (means - points[above - 1]) * (points[above] - means) / stds**2
        most = (means - points[0]) * (points[-1] - means) / stds**2
        margin = by_precision(guess, 1e-6, 1e-3)
        misses = xp.maximum(least - 1 + margin, 0) + xp.maximum(1 + margin - most, 0)
        return (xp.softmax(log_weights) * misses).sum()

    # The host takes the candidates one at a time, so it first tries the one that usually wins.
    if xp.on_host and error(candidates[0]) < _NO_ERROR:
        return candidates[0, 0], candidates[0, 1]
    errors = loops.vmap(error, candidates)
    # Feasible candidates tie at zero, so the first of them wins, which is the nearest to the guess.
    best = xp.argmin(xp.where(errors < _NO_ERROR, 0, errors))
    below, above = candidates[best]
    return below, above


# --- An axis whose support has a lower end ---
# Everything is in standard deviations from the mean. The support ends `room` below the mean, and `ratio` is the axis's
# standard deviation over its shock's.


# The room that stands for none: no grid reaches this far.
UNBOUNDED = 1e4


def _log_std(room: Array) -> Array:
    """The log standard deviation of the lognormal law whose end lies this far below its mean."""
    return xp.sqrt(xp.log1p(room**-2))


def _lognormal_quantile(room: Array, normal: Array | float) -> Array:
    """The quantile of that lognormal law which corresponds to this value of a standard normal."""
    log_std = _log_std(room)
    return room * xp.expm1(log_std * (normal - log_std / 2))


def _skew(ratio: Array) -> Array:
    """One for independent draws, and zero for an axis so persistent that its shock needs even spacing everywhere."""
    return 1 / (1 + (100 * (ratio - 1)) ** 2)


def bounded_spans(
    below: Array, above: Array, normal: Array, room: Array, ratio: Array, moments: int
) -> tuple[Array, Array]:
    """Spans for an even grid, moved towards those that are `normal` in the log, and kept inside the support."""
    skew = xp.where(room < UNBOUNDED, _skew(ratio), 0)
    # The weight of a moment of this order lies that many log deviations up.
    top = _lognormal_quantile(room, xp.maximum(normal, 1 + max(moments, 2) * _log_std(room)))
    bottom = -_lognormal_quantile(room, -normal)
    moved_below = xp.minimum(below + skew * (bottom - below), 0.999 * room)
    moved_above = above * (top / above) ** skew
    return moved_below, moved_above


def _bounded_nodes(n: int, below: Array, above: Array, room: Array, ratio: Array) -> Nodes:
    """Nodes that are even in the log of the distance from the end, or less bent for a persistent axis."""
    below = xp.minimum(below, room * (1 - 1e-5))
    # Measuring the distance from a point this far beyond the end straightens the grid.
    slack = room * (1 / _skew(ratio) - 1)
    bend = xp.maximum(xp.log1p((above + below) / (room - below + slack)), 1e-6)
    t = bend * (unit_interval(n, room.dtype) + 1) / 2
    points = (above + below) * xp.expm1(t) / xp.expm1(bend) - below
    return Nodes(points, t - bend / 2)


# --- The hooks of a process ---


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
        """Where an axis lives.

        Args:
            k: The index of the axis.
        """
        raise NotImplementedError

    def middle(self, k: int) -> Array:
        """Where an axis's only node goes if it has just one.

        Args:
            k: The index of the axis.
        """
        return self.scales(k).center

    def from_points(self, k: int, points: Array) -> Array:
        """The user's own points for an axis, in the coordinates of that axis.

        Args:
            k: The index of the axis.
            points: The points in the user's units.
        """
        return points

    def accepts_axis_points(self) -> bool:
        """Whether each axis is one of the user's variables, so that `from_points` makes sense."""
        return True

    def interval(self, k: int, n: int, span: Array | None) -> tuple[Array, Array]:
        """The ends of a named grid.

        Args:
            k: The index of the axis.
            n: Its number of points.
            span: The half-width in unconditional standard deviations, or `None` for the papers' `sqrt(n - 1)`.
        """
        center, std, _ = self.scales(k)
        half = std * (math.sqrt(n - 1) if span is None else span)
        return center - half, center + half

    def auto_spans(self, k: int, shape: tuple[int, ...], moments: int) -> tuple[Array, Array]:
        """How far the automatic grid reaches below and above the center, in standard deviations.

        Args:
            k: The index of the axis.
            shape: The number of points on each axis.
            moments: How many moments the rows must match.
        """
        _, std, shock_std = self.scales(k)
        span = balanced_span(shape[k], std / shock_std, moments)
        return span, span

    def auto_bend(self, k: int, below: Array, above: Array) -> Array | None:
        """The bend of the automatic grid, as in `bent_nodes`, or `None` for `auto_nodes`.

        Args:
            k: The index of the axis.
            below: The span below the center, in standard deviations.
            above: The span above it.
        """
        return None

    def bent_nodes(self, k: int, n: int, below: Array, above: Array, bend: Array) -> Nodes:
        """Nodes that are `cosh(bend)` times as far apart at the ends as at the center.

        Args:
            k: The index of the axis.
            n: Its number of points.
            below: The span below the center, in standard deviations.
            above: The span above it.
            bend: How strongly the nodes crowd at the center.
        """
        center, std, _ = self.scales(k)
        unit = quadrature.bent(below, above, bend, n)
        return unit._replace(points=center + std * unit.points)

    def room_below(self, k: int) -> Array | None:
        """How many standard deviations below its center an axis's support ends, or `None` if it never does.

        Args:
            k: The index of the axis.
        """
        return None

    def auto_nodes(self, k: int, n: int, below: Array, above: Array) -> Nodes:
        """The nodes of the automatic grid. They are even, unless the support has a lower end.

        Args:
            k: The index of the axis.
            n: Its number of points.
            below: The span below the center, in standard deviations.
            above: The span above it.
        """
        center, std, shock_std = self.scales(k)
        room = self.room_below(k)
        if room is None:
            return quadrature.even(center - below * std, center + above * std, n, self.dtype)
        unit = _bounded_nodes(n, below, above, room, std / shock_std)
        return unit._replace(points=center + std * unit.points)
