"""How good an even grid on a rotated VAR is, in closed form and without solving a dual.

Everything is in whitened units, where each shock has variance one on average. A function scores many grids at once:
its arrays have a first dimension for the bases, a second for the candidates in each, and then one for the `K` axes.
The cost grows with the points on an axis, and not with the number of states.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision, diagonal, dot, lyapunov, small_products
from jaxdisc.grids.spans import balanced_span, least_half_width
from jaxdisc.processes.linear import LinearSystem

# Every inexact grid scores above this, and every exact one below.
INEXACT = 100.0
# Under one standard deviation, no chain on the grid could have the right variance.
NARROWEST = 1.05
# The estimate looks at this many nodes of an axis. They are consecutive at the end, and thin out.
_SAMPLES = 24
# It counts a row as feasible only with this much variance to spare.
_SPARE = 0.015


class Axes(NamedTuple):
    """A VAR as its rotated axes see it.

    Attributes:
        std: Each axis's stationary standard deviation.
        own: Its coefficient on its own current value.
        others: `(..., K, K)`, the absolute coefficients on everything else, summed over the lags of each axis.
        forms: `(..., F, K)`, the diagonals of `Dynamics.forms`.
        variances: The least and the greatest conditional variance of a shock.
    """

    std: Array
    own: Array
    others: Array
    forms: Array
    variances: Array

    def pulls(self, halves: Array) -> Array:
        """How far everything but an axis's own current value can move its mean, on a grid with these half-widths."""
        return (self.others * halves[..., None, :]).sum(-1)


class Dynamics(NamedTuple):
    """A whitened VAR with `K` shocks and `p` lags, before any rotation.

    Attributes:
        coefs: `(p, K, K)`.
        forms: `(F, K, K)`, quadratic forms. The first is the stationary covariance. For the estimate, the next is the
            autocovariance, and `2 K` gains follow. An error `D` in the shocks' covariance moves the variance of the
            user's variable `i` by the share `sum(gains[i] * D)`, and its conditional variance by that of the `K + i`th.
        variances: As in `Axes`.
    """

    coefs: Array
    forms: Array
    variances: Array

    @classmethod
    def of(cls, system: LinearSystem, for_estimate: bool = False) -> "Dynamics":
        """What the scores need to know of a system."""
        size, forms = system.size, [system.cov[None, : system.size, : system.size]]
        if for_estimate:
            rows = system.axes_in_units[:size]
            gains = loops.vmap(lambda row: lyapunov(system.coefs.T, xp.outer(row, row))[:size, :size], rows)
            shares = rows[:, :size, None] * rows[:, None, :size] / (rows[:, :size] ** 2).sum(1)[:, None, None]
            autocov = dot(system.coefs, system.cov)[None, :size, :size]
            forms += [autocov, gains / diagonal(dot(rows, system.cov, rows.T))[:, None, None], shares]
        coefs = system.coefs[:size].reshape(size, -1, size).transpose(1, 0, 2)
        return cls(coefs, xp.concatenate(forms), system.variance_range())

    def rotated(self, bases: Array) -> Axes:
        """The axes in each of these bases."""
        bases = bases[:, :, None]
        coefs = small_products(bases.mT, small_products(self.coefs[None, None], bases))
        forms = (bases * small_products(self.forms[None, None], bases)).sum(-2)
        own, identity = diagonal(coefs[:, :, 0]), xp.eye(bases.shape[-1], dtype=bases.dtype)
        others = xp.abs(coefs).sum(2) - xp.abs(own)[..., None] * identity[None, None]
        return Axes(xp.sqrt(forms[:, :, 0]), own, others, forms, self.variances)


def ideal_spans(axes: Axes, sizes: Array, moments: int) -> Array:
    """The span that each axis would take on its own."""
    return balanced_span(sizes, axes.std, moments, xp.sqrt(axes.variances[0]))


def widened(axes: Axes, least: Array, most: Array) -> Array:
    """The narrowest half-widths in a range on which no row's mean or variance runs off the grid's ends.

    Widening one axis pulls the others' means outward, so this is a fixed point. There may be none below `most`.
    """
    own, variance = xp.minimum(xp.abs(axes.own), 1 - 1e-6), 1.1 * axes.variances[1]

    def widen(halves: Array) -> Array:
        return xp.clip(least_half_width(own, axes.pulls(halves), variance), least, most)

    return loops.settle(widen, least, 2 * least.shape[-1] + 2)


def _margins(axes: Axes, sizes: Array, longest: int, halves: Array) -> Array:
    """The room that each axis's worst row has at its ends, followed by that between its nodes: `(..., 2 K)`.

    If all are positive, every row can match its mean and variance. The pull of the other axes is taken
    to fill its whole range, which can only understate the room.
    """
    pull, steps = axes.pulls(halves), sizes - 1
    reach, spacing = xp.abs(axes.own) * halves + pull, 2 * halves / steps
    # The means that an axis gives itself, counted in nodes.
    nodes = xp.minimum(xp.arange(longest, dtype=halves.dtype)[:, None, None, None], steps[None])
    means = axes.own[None] * (nodes - steps[None] / 2) + steps[None] / 2
    off_node = xp.minimum(xp.abs(means - xp.rint(means)).max(0) + pull / spacing, 0.5)
    widest, narrowest = (halves - reach) * (halves + reach), off_node * (1 - off_node) * spacing**2
    least, greatest = axes.variances
    return xp.concatenate(
        [(widest - greatest) / (xp.abs(widest) + greatest), (least - narrowest) / (least + narrowest)], -1
    )


def basis_cost(axes: Axes) -> Array:
    """The least score in each basis. Smaller variances are preferred, since they waste fewer nodes on empty corners."""
    return 0.1 * xp.log(axes.std).sum(-1)


def feasibility(axes: Axes, shape: tuple[int, ...], ideal: Array, spans: Array) -> tuple[Array, Array]:
    """The spans, widened where the ends need it, and their score. Lower is better.

    Exact grids are ranked by how near their spans are to the ideal ones, and the rest by how near they are to exact.
    A barrier keeps rows off the boundary, where they have two points and any change makes them fail.
    """
    sizes, least = xp.asarray([[shape]], spans.dtype), spans * axes.std
    # Past a half-width of `sizes`, the spacing is too coarse for any row anyway.
    halves = widened(axes, least, xp.maximum(least, sizes))
    room, spans = _margins(axes, sizes, max(shape), halves), halves / axes.std
    safety = by_precision(room, 1e-7, 1e-4)
    barrier = -0.01 * xp.log(xp.clip(4 * room, safety, 1)).sum(-1)
    quality = (xp.log(spans / ideal) ** 2).sum(-1) + barrier + basis_cost(axes)
    shortfall = xp.maximum(0.01 - room, 0)
    inexact = INEXACT + 1 + 10 * (shortfall + shortfall**2).sum(-1)
    return spans, xp.where(room.min(-1) > safety, xp.minimum(quality, INEXACT / 2), inexact)


def _node_weights(n: Array, half: Array, std: Array, samples: int) -> tuple[Array, Array]:
    """Some of an axis's nodes from its upper end down, and the bell-shaped weights that give them its variance."""
    order = xp.arange(samples + 1, dtype=half.dtype)[:, None, None, None] - 0.5
    edges = order + xp.rint(((order + 0.5) / samples) ** 4 * xp.maximum(n - samples, 0))
    # Each sampled node stands for `widths` nodes.
    widths = xp.where(edges[1:] < n, edges[1:] - edges[:-1], 0)
    x = half - 2 * half / (n - 1) * xp.floor((edges[1:] + edges[:-1]) / 2)
    squares = (xp.maximum(x, -half) / std) ** 2

    def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = widths * xp.exp(-state[0] * squares)
        weights = weights / weights.sum(0, keepdims=True)
        second, fourth = ((weights * power).sum(0, keepdims=True) for power in (squares, squares**2))
        return state[0] + xp.clip(second * xp.log(second) / (fourth - second**2 + 1e-6), -1, 1), weights

    return x, loops.fori_loop(0, 4, newton_step, (xp.full_like(squares[:1], 0.5), squares))[1]


def estimate(axes: Axes, sizes: Array, longest: int, halves: Array, clearance: float = 0.0) -> Array:
    """An estimate of `Accuracy.error`, for at most `longest` points on an axis.

    An axis's nodes get the bell-shaped weights that have its true variance. Given its node, the conditional mean is
    normal, but cannot pass what the other axes' ends allow. A row errs if that mean is near or past an end, or between
    nodes that are over two shocks apart. Errors are summed in absolute value, so none cancel. Higher moments need a
    mean that is a `clearance` further from the ends, which acts like a larger variance.
    """
    size, slope = halves.shape[-1], axes.forms[:, :, 1] / axes.std**2
    # From here on, a new first dimension runs over the sampled nodes.
    n, half, pull, std, slope, own = (
        x[None] for x in (sizes, halves, axes.pulls(halves), axes.std, slope, axes.own)
    )
    own, slope = xp.where(slope < 0, -own, own), xp.abs(slope)
    # The standard deviation of the part of the conditional mean that the other axes bring.
    rest = xp.sqrt(xp.maximum(std**2 * (1 - slope**2) - 1, 1e-6))
    x, weights = _node_weights(n, half, std, min(longest, _SAMPLES))
    mean, step, room = slope * x, 2 * half / (n - 1), xp.minimum(clearance, half)
    min_variance = axes.variances[0] * (1 - _SPARE)
    max_variance = (axes.variances[1] + room * (2 * half - room)) * (1 + _SPARE)

    # A mean beyond `rim` leaves too little room for the variance. One within `gap` of a midpoint forces too much.
    rim = xp.sqrt(xp.maximum(half**2 - max_variance, 0))
    gap = xp.sqrt(xp.maximum(step**2 / 4 - min_variance, 0))
    off = xp.abs((mean + half + step / 2) % step - step / 2)
    top, swing = own * x + pull - mean, pull + xp.abs((own - slope) * x)
    marks = (
        xp.stack([rim - mean, half - mean, top, step / 2 - gap - off, step / 2 - gap + off, swing])
        / rest[None]
    )
    # How far the mean passes each mark, on average.
    past = rest[None] * (
        xp.exp(-(marks**2) / 2) / math.sqrt(2 * math.pi) - marks * xp.erfc(marks / math.sqrt(2)) / 2
    )
    near, beyond, above, below = (
        xp.maximum(past[k] - past[most], 0) for k, most in ((0, 2), (1, 2), (3, 5), (4, 5))
    )

    # The variance that rows near the ends lose, and that rows between distant nodes add.
    lost = 2 * (weights * (near - beyond) * max_variance / (half - rim)).sum(0)
    lost += xp.maximum(max_variance - half**2, 0)[0]
    average = gap**2 * 4 / 3 * gap / step
    most = average + (gap**2 - average) * xp.exp(-((4 * rest / step) ** 2))
    added = (weights * xp.minimum(2 * gap * (above + below), most)).sum(0)
    outside = 2 * (weights * beyond).sum(0)

    gains, share = axes.forms[:, :, 2 : 2 + size], axes.forms[:, :, 2 + size :].max(2)
    conditional_mean = (xp.sqrt(share) * outside).sum(-1)
    conditional_variance = (share * (lost + added / min_variance)).sum(-1)
    variance = (gains * (lost + added + 2 * halves * outside)[:, :, None]).sum(-1).max(-1)
    return xp.maximum(xp.maximum(conditional_mean, conditional_variance), variance)
