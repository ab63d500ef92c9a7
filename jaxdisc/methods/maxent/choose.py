"""The automatic grid for a given number of points on each axis.

Most processes have it in closed form. A VAR gets a proposal in each of a few bases, whose spans are scanned for a grid
on which every row is feasible. The hard cases go on to one random descent: first on the estimated error, and then on
the measured error of trial chains. A plain call does all of this on the host. When traced, `loops.when` skips the
stages that are not needed.
"""

import math
import random
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdisc.base import loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.checks import is_traced
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import (
    by_precision,
    diagonal,
    dot,
    lyapunov,
    negligible,
    small_products,
    smallest_eigenvalue,
)
from jaxdisc.base.programs import always, program
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stationary import approximate_law
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import Frame
from jaxdisc.methods.maxent.build import SHORT, Built, Request, SolverOptions, by_axis
from jaxdisc.methods.maxent.grid import (
    Grid,
    by_rule,
    crowded,
    equal_variances,
    free_axes,
    kept_triangular,
    turn,
)
from jaxdisc.methods.maxent.schur import Bases, schur_bases
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.by_variable import ByVariable
from jaxdisc.processes.linear import LinearSystem, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess, system_of
from jaxdisc.processes.nodes import balanced_span, least_half_width

# --- How good an even grid on a rotated VAR is, in closed form and without solving a dual.
#
# Everything is in whitened units, where each shock has variance one on average. A function scores many grids at once:
# its arrays have a first dimension for the bases, a second for the candidates in each, and then one for the `K` axes.
# The cost grows with the points on an axis, and not with the number of states.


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


# --- The automatic grid for a given number of points on each axis.


# The multiples of a span that are scanned. They are densest near one, which comes first so that it wins a tie.
_MULTIPLES = sorted(
    (math.exp(1.5 * k * abs(k) / 24**2) for k in range(-24, 25)), key=lambda x: abs(math.log(x))
)
# The scan ends early at a score this close to the least that any grid could have.
_GOOD_ENOUGH = 0.06
# In the descent a score must fall by this much to count, so that rounding, and with it the user's units, cannot steer.
_LEAST_GAIN = 1e-3
# Roughly the multiplications that all trial chains together may take for one product each, and the most trials.
_BUDGET, _MOST_TRIALS = 6e7, 120
# The `tail_weight` of a VAR's trials. Without it, they would pay any price in the distribution for two moments.
_TAIL_WEIGHT = 1.2
# The spans and bends that are tried first under changing volatility, the most promising for a fine grid leading.
_BENT_STARTS = ((8, 3), (5, 2), (14, 4.5), (3.5, 1.2), (6, 1), (5, 3.5), (3, 2.5), (9, 5), (25, 5))
# The `weight` of `_by_trial` there, when `n` is given. Where the variance is lowest, a small absolute error in it is a
# huge relative one. At full weight, that error would buy a narrow grid with a fraction of the unconditional variance.
_VOLATILE_WEIGHT = 0.45
# The least that a log variance's grid reaches below its mean, in standard deviations.
_LEAST_SPAN = 1.0


class Scored(NamedTuple):
    """A grid and its score, or a stack of each. Lower is better."""

    grid: Grid
    score: Array


def _best_in_each(candidates: Any, scores: Array) -> tuple[Any, Array]:
    """Of candidates `(L, C, ...)`, the one with the least score in each lane. Ties go to the earliest."""
    ranked = scores + by_precision(scores, 1e-7, 1e-4) * xp.arange(scores.shape[1], dtype=scores.dtype)[None]
    best = xp.where(ranked < xp.inf, ranked, xp.inf).argmin(1)
    return loops.member(
        (candidates, scores), (xp.arange(len(best)), best) if ranked.shape[1] > 1 else (slice(None), 0)
    )


def _best(stack: Scored) -> Scored:
    """The member with the least score."""
    return Scored(*loops.member(_best_in_each(*loops.member(stack, None)), 0))


def _joined(*stacks: Any) -> Any:
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *stacks)


def _rotated_grid(shape: tuple[int, ...], rotation: Array, spans: Array, zeros: Array) -> Grid:
    """A symmetric grid, or a stack of them."""
    return Grid(shape, xp.concatenate([spans[..., None]] * 2, -1), rotation)._replace(_zeros=zeros)


def _any_basis(system: LinearSystem, shape: tuple[int, ...]) -> bool:
    """Whether the axes may leave a Schur basis, which speeds up a large chain with one lag and three axes or more."""
    return math.prod(shape) <= thresholds.ANY_ROTATION or len(shape) == 2 or len(shape) > system.size


def scan_spans(shape: tuple[int, ...], moments: int, system: LinearSystem, bases: Bases) -> Scored:
    """The grid in any of the bases that is nearest to exact, and if it is exact, nearest to the ideal spans.

    The scan tries multiples of all the spans together, and then of each axis's span in turn, twice.
    """
    size, dtype, dynamics = system.size, system.dtype, Dynamics.of(system)
    axes, identity = dynamics.rotated(bases.rotations[:, None]), xp.eye(size, dtype=dtype)
    ideal = ideal_spans(axes, xp.asarray([[shape[:size]]], dtype), moments)
    barred = xp.where(bases.triangular | _any_basis(system, shape), 0, xp.inf).astype(dtype)[:, None]
    enough = (basis_cost(axes) + barred).min() + _GOOD_ENOUGH
    multiples = xp.asarray(_MULTIPLES, dtype)[None, :, None]
    # Independent variables keep their own axes, each with the grid that it would have alone.
    independent = xp.abs(dynamics.coefs * (1 - identity)[None]).max() <= negligible(system.coefs)
    first = xp.arange(len(barred) * len(_MULTIPLES)).reshape(len(barred), -1) == 0

    def scan(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turns, spans, _ = state
        moving = (turns == 0) | (xp.arange(size, dtype=xp.int32) == (turns - 1) % size)
        tried = xp.maximum(spans[:, None] * xp.where(moving[None, None], multiples, 1), NARROWEST)
        tried, scores = feasibility(axes, shape[:size], ideal, tried)
        scores = xp.where(first & (independent & (turns == 0)) & (scores < INEXACT), -1, scores + barred)
        return turns + 1, *_best_in_each(tried, scores)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] <= 2 * size) & (state[2].min() > enough)

    start = (xp.int32(0), ideal[:, 0], xp.full(len(barred), xp.inf, dtype))
    _, spans, scores = loops.while_loop(goes_on, scan, start)
    return _best(Scored(_rotated_grid(shape, bases.rotations, spans, bases.zeros), scores))


@cache
def _random_numbers(count: int) -> list[float]:
    """A fixed sequence between -1 and 1. Sizes vary widely, so that many steps are close to steps in one coordinate."""
    draw = random.Random(2017).random
    return [(2 * draw() - 1) * draw() ** 2 for _ in range(count)]


def _random_steps(rounds: int, count: int, like: Array) -> Array:
    """For each round, `count` steps for a grid whose spans are `like`."""
    shape = (max(rounds, 1), count, like.shape[-2] + 2, like.shape[-2])
    return xp.asarray(_random_numbers(math.prod(shape)), like.dtype).reshape(shape)


def _moved(grid: Grid, step: Array, planes: Any) -> Grid:
    """Grids `(L, 1)` after steps `(L, C, K + 2, K)`, which have a column for each free axis.

    A step's first row moves the log spans, its second any bends, and the rest turn the axes in the `planes` that a
    mask allows.
    """
    spans = grid.spans * xp.exp(step[:, :, 0, :, None])
    grid = grid._replace(spans=xp.maximum(spans, xp.minimum(grid.spans, NARROWEST)))
    if grid.bends is not None:
        grid = grid._replace(bends=xp.clip(grid.bends + 3 * step[:, :, 1], 0, 9))
    if grid.rotation is None:
        return grid
    angles = xp.where(planes, step[:, :, 2:], 0)
    zeros = grid._zeros & ~(grid._zeros & (angles != 0)).any((2, 3), keepdims=True)
    return grid._replace(rotation=turn(grid.rotation, angles), _zeros=zeros)


class _Descent(NamedTuple):
    """The state of each lane of a descent.

    Attributes:
        ceiling: The score of the first start, which no result may pass.
        radius: The length of a fresh step.
        follow_up: The step to take in place of a fresh one, or zero.
    """

    best: Scored
    ceiling: Array
    radius: Array
    follow_up: Array


def descend(
    scores_of: Callable[[Grid], Array],
    starts: Grid,
    steps: Array,
    planes: Any = True,
    tail_weight: float = 0.0,
) -> Scored:
    """A random descent in each of `L` lanes, whose steps lengthen after a gain and shorten otherwise.

    Scores have kinks wherever a row stops being feasible, which rules out gradients. The steps are a fixed sequence,
    so the result is deterministic.

    Args:
        scores_of: Scores a stack of grids `(L, C)`.
        starts: A stack `(S, L)`. Each lane descends from the best of its `S`.
        steps: For each round, the `C` steps of which the best is taken.
        planes: As in `_moved`.
        tail_weight: The weight on the log of roughly what a grid cuts off, so that it does not give up its tails.
    """
    count, lanes = starts.spans.shape[:2]

    def one_round(number: Array, state: _Descent) -> _Descent:
        (best, ceiling, radius, follow_up), is_start = state, number < count
        origin = loops.either(is_start, loops.member(starts, xp.minimum(number, count - 1)), best.grid)
        fresh = (
            xp.where(is_start, 0, radius)[:, None, None, None]
            * loops.member(steps, xp.maximum(number - count, 0))[None]
        )
        is_fresh = (follow_up == 0).all((1, 2, 3))
        step = loops.either(is_fresh, fresh, follow_up)
        tried = _moved(jax.tree.map(lambda x: x[:, None], origin), step, planes)
        scores, cut_off = scores_of(tried), 0.03 + xp.exp(-(tried.spans[..., 0] ** 2)).sum(-1)
        ceiling = xp.where(number == 0, scores[:, :1], ceiling)
        scores = xp.where(scores > ceiling, xp.inf, scores + tail_weight * xp.log(cut_off))
        found = Scored(*_best_in_each(tried, scores))

        gains = found.score < best.score - _LEAST_GAIN
        if steps.shape[1] == 1:
            # A single step that gains is taken again, and a fresh one that does not is reversed.
            follow_up = loops.either(gains, 1.5 * step, loops.either(is_fresh, -step, 0 * step))
        radius = xp.where(is_start, radius, xp.minimum(xp.where(gains, 1.5 * radius, 0.93 * radius), 0.6))
        # A search that has narrowed down without gain starts wide again.
        return _Descent(
            loops.either(gains, found, best), ceiling, xp.where(radius < 0.02, 0.5, radius), follow_up
        )

    unknown, still = xp.full(lanes, xp.inf, steps.dtype), xp.zeros((lanes, *steps.shape[1:]), steps.dtype)
    first = _Descent(
        Scored(loops.member(starts, 0), unknown), unknown[:, None], xp.full_like(unknown, 0.3), still
    )
    return loops.fori_loop(0, count + len(steps), one_round, first).best


def _trial_chain(process: MarkovProcess, grid: Grid) -> Built:
    """The chain of a prepared process with two moments, in factors whose shapes do not depend on the grid."""
    frame = Frame(Layout(grid.shape, tuple(x.given for x in process.axes)), process.axes, block_elements())
    return by_axis(frame, SolverOptions(2, True), Request(process, grid))


def _affordable(shape: tuple[int, ...]) -> int:
    """How many trials a grid of this shape is worth."""
    return int(min(_BUDGET / math.prod(shape) ** 2, _MOST_TRIALS))


def _by_trial(
    process: MarkovProcess, starts: Grid, rounds: int, moving: Any = True, weight: float = 1.0
) -> Grid:
    """The grid that a descent on trial chains finds from a stack of starts. Only the axes that are `moving` change.

    The score is a weighted sum of logs: `weight` times that of `Accuracy.error`, and the rest times that of the error
    in the unconditional moments alone.
    """
    true, tail_weight = measure.closed_form(process), 0 if process.volatile_axes else _TAIL_WEIGHT

    def scores_of(grids: Grid) -> Array:
        chain = _trial_chain(process, loops.member(grids, (0, 0))).chain
        found = measure.measure(chain, approximate_law(chain._layout, chain.factors), process)
        errors = measure.errors(true, found.moments, found.conditional)
        whole, unconditional = errors[0] + by_precision(errors, 1e-9, 1e-5), errors[1] + 0.01
        # An error near one is as bad as any, so it may not be traded for tails as cheaply as its log would allow.
        return (
            weight * xp.log(whole) + (1 - weight) * xp.log(unconditional) + 4 * tail_weight * whole
        ).reshape(1, 1)

    steps = xp.where(xp.reshape(moving, (1, 1, 1, -1)), _random_steps(rounds, 1, starts.spans), 0)
    found = descend(scores_of, jax.tree.map(lambda x: x[:, None], starts), steps, True, tail_weight)
    return loops.member(found.grid, 0)


def _papers_grid(shape: tuple[int, ...], dynamics: Dynamics, sizes: Array) -> Grid:
    """The grid that `grid="even"` makes, as a stack of one."""
    rotation = equal_variances(dynamics.forms[0])[None]
    halves = xp.sqrt(smallest_eigenvalue(dynamics.forms[0]) * (sizes - 1))
    spans = halves / dynamics.rotated(rotation[None]).std
    return _rotated_grid(shape, rotation, spans[0], xp.zeros(rotation.shape, bool))


def _nearest_grid(shape: tuple[int, ...], moments: int, given: tuple[LinearSystem, Bases]) -> Grid:
    """The best grid found for a VAR that has no exact one.

    The descent on the estimate moves the spans and turns the axes, starting from each basis. Trial chains then start
    from its results. On three variables, they would end with three times the error without it.
    """
    (system, (rotations, zeros, triangular)), any_basis = given, _any_basis(given[0], shape)
    dynamics, sizes = (
        Dynamics.of(system, for_estimate=True),
        xp.asarray([[shape[: system.size]]], system.dtype),
    )
    papers = _papers_grid(shape, dynamics, sizes)
    if any_basis:
        rotations, zeros = _joined((rotations, zeros), (papers.rotation, papers._zeros))
    ideal = ideal_spans(dynamics.rotated(rotations[:, None]), sizes, moments)
    # Each basis starts both from its ideal spans and from half of them.
    spans = xp.concatenate([ideal, xp.maximum(ideal / 2, NARROWEST)])[:, 0]
    rotations, zeros, triangular = _joined(*[(rotations, zeros, triangular)] * 2)
    starts = loops.member(_rotated_grid(shape, rotations, spans, zeros), None)

    def scores_of(grids: Grid) -> Array:
        axes = dynamics.rotated(grids.rotation)  # type: ignore[arg-type]
        return xp.log(estimate(axes, sizes, max(shape), grids.spans[..., 0] * axes.std) + 1e-12)

    # To stay in a Schur basis, the axes may turn only inside a complex pair.
    planes, rounds = (any_basis | ~zeros)[:, None], 40 if any_basis else 16
    found = descend(scores_of, starts, _random_steps(rounds, 12, starts.spans), planes)
    grid, _ = _best(found if any_basis else found._replace(score=xp.where(triangular, found.score, xp.inf)))
    if math.prod(shape) <= thresholds.ANY_ROTATION:
        grid = _by_trial(system, _joined(papers, found.grid), _affordable(shape))
    return grid


def _with_mean_variance(given: tuple[Any, Grid]) -> Grid:
    """The grid with the lopsided spans for a log variance on which the mean of the variance itself is exact."""
    process, grid = given
    k, std = process.log_variance_axis, process.log_variance_std
    driver = AR1(
        rho=process.persistence(k, [0 * std] * len(process.axes)), unconditional_std=std, mean=0 * std
    )
    (below, above), steps, rho = grid.spans[k], 0.99 * (grid.shape[k] - 1), xp.abs(driver.rho)

    def lopsided(upper: Array) -> Array:
        """This upper span, and as much of the lower one as leaves the top row its variance."""
        width = steps * (1 + rho + (1 - rho) * upper**2) / upper
        return xp.stack([xp.clip(width - upper, _LEAST_SPAN, below), upper])[None]

    def is_enough(upper: Array) -> Array:
        chain = _trial_chain(driver, Grid((grid.shape[k],), lopsided(upper))).chain
        return ~(dot(approximate_law(chain._layout, chain.factors), xp.exp(chain.states - std**2 / 2)) < 1)

    # Past the root of a quadratic, the lower span would have to go below its least.
    radical = xp.sqrt(xp.maximum(_LEAST_SPAN**2 + 4 * steps * (1 + rho) * (1 - steps * (1 - rho)), 0))
    most = xp.clip(2 * steps * (1 + rho) / (_LEAST_SPAN + radical), above + 0.5, above + std + 1)
    low, high = loops.bisect(is_enough, above, most, int(by_precision(above, 36, 18)))
    return grid._replace(
        spans=xp.concatenate([grid.spans[:k], lopsided((low + high) / 2), grid.spans[k + 1 :]])
    )


def _bent(weight: float, given: tuple[MarkovProcess, Grid]) -> Grid:
    """Uneven nodes for a process whose volatility changes, starting from an even grid.

    An even grid cannot be both fine enough for the lowest variance and wide enough for the highest. So the nodes are a
    multiple of `sinh(c u)`, and the span and the bend `c` are found by trial.
    """
    process, even = given
    moving, budget = (
        xp.asarray([k in process.volatile_axes for k in free_axes(process)]),
        _affordable(even.shape),
    )
    others = [
        even._replace(
            spans=xp.where(moving[:, None], span, even.spans), bends=xp.where(moving, bend, even.bends)
        )
        for span, bend in _BENT_STARTS[: max(budget, 3)]
    ]
    return _by_trial(process, loops.stacked([even, *others]), min(max(budget, 6), 50), moving, weight)


class Chosen(NamedTuple):
    """A grid, and its chain with two moments if the search built that."""

    grid: Any
    built: Built | None = None


@program("choosing the grid", static=3, host=always)
def _choose(shape: tuple[int, ...], moments: int, weight: float, process: Any) -> Chosen:
    if is_rotatable(process):
        bases = schur_bases(process)
        grid, least = scan_spans(shape, moments, process, bases)
        inexact = ~(least < INEXACT) & process.valid()
        grid = loops.when(inexact, partial(_nearest_grid, shape, moments), (process, bases), grid)
        grid = crowded(moments, process, grid)
    else:
        grid = by_rule(shape, moments, system_of(process))
        # A product grid is seldom exact, so it gives up nothing by keeping its end rows from jumping.
        grid = grid._replace(_geometric_ends=isinstance(process, ByVariable))
    if (k := process.log_variance_axis) is not None:
        # The binomial law on even nodes misses the mean variance by about the fourth power over 12 (n - 1).
        matters = process.log_variance_std**4 > 1e-4 * 12 * (shape[k] - 1)
        grid = loops.when(matters, _with_mean_variance, (process, grid), grid)
    if not process.volatile_axes or math.prod(shape) > thresholds.ANY_ROTATION:
        return Chosen(grid)
    even = _trial_chain(process, grid)
    if xp.on_host and even.status != SHORT:
        return Chosen(grid, even)
    grid = grid._replace(bends=xp.zeros_like(grid.spans[:, 0]))
    return Chosen(loops.when(even.status == SHORT, partial(_bent, weight), (process, grid), grid))


def choose(
    process: MarkovProcess, shape: tuple[int, ...], moments: int, weight: float = _VOLATILE_WEIGHT
) -> Chosen:
    """The automatic grid of this shape. It has no derivative in the parameters."""
    traced = is_traced(process)
    fixed = jax.lax.stop_gradient(process) if traced else process
    # Under `grad` alone the parameters' values are known, and so the host can choose.
    with nullcontext() if is_traced(fixed) else jax.core.eval_context():
        system = prepared(fixed)
        grid, built = _choose(shape, moments, weight, system)
        return Chosen(kept_triangular(system, grid), None if traced else built)
