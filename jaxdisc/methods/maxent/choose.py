"""The automatic grid for a given number of points on each axis.

A narrow grid leaves the rows at its ends no room for their variance, and a wide one puts its nodes too far apart. If a
row's mean `m` lies between the nodes `a` and `b`, on a grid from `x_1` to `x_n`, it can match the variance `v` only if

    (m - a) (b - m) < v < (m - x_1) (x_n - m)

A grid on which every row can is called exact. Most processes have their grid in closed form (`grid.by_rule`). A VAR
gets a proposal in each of a few bases, whose spans are scanned for an exact grid. The hard cases go on to a random
descent, first on the estimated error and then on the measured error of trial chains. A plain call does all of this on
the host. When traced, `loops.when` skips the stages that are not needed.

Start at `choose` and `_choose`, which lists the stages. The sections after them hold the closed-form scores, the scan,
the descent, and last the stages for the hard cases, which use all three.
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
from jaxdisc.base.unstable import eval_context
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stationary import approximate_law
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import Frame
from jaxdisc.methods.maxent.build import SHORT, Built, Request, SolverOptions, by_axis
from jaxdisc.methods.maxent.grid import (
    TensorGrid,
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

# Every inexact grid scores above this, and every exact one below.
INEXACT = 100.0
# The least span. Under one standard deviation, no chain on the grid could have the right variance.
NARROWEST = 1.05
# The `weight` of `_by_trial` under changing volatility, when `n` is given. Where the variance is lowest, a small
# absolute error in it is a huge relative one. At full weight, that error would buy a narrow grid with a fraction of
# the unconditional variance.
_VOLATILE_WEIGHT = 0.45


class Chosen(NamedTuple):
    """A grid, and its chain with two moments if the search built that."""

    grid: Any
    built: Built | None = None


def choose(
    process: MarkovProcess, shape: tuple[int, ...], moments: int, weight: float = _VOLATILE_WEIGHT
) -> Chosen:
    """The automatic grid of this shape. It has no derivative in the parameters. `weight` is as in `_by_trial`."""
    traced = is_traced(process)
    fixed = jax.lax.stop_gradient(process) if traced else process
    # Under `grad` alone the parameters' values are known, and so the host can choose.
    with nullcontext() if is_traced(fixed) else eval_context():
        system = prepared(fixed)
        grid, built = _choose(shape, moments, weight, system)
        # A trial chain has no derivative either, so a traced caller cannot use it.
        return Chosen(kept_triangular(system, grid), None if traced else built)


@program(static=3, host=always, compile_after=3000)
def _choose(shape: tuple[int, ...], moments: int, weight: float, process: Any) -> Chosen:
    """The stages of the choice, for a prepared process."""
    if is_rotatable(process):
        bases = schur_bases(process)
        grid, score = scan_spans(shape, moments, process, bases)
        inexact = ~(score < INEXACT) & process.valid()
        grid = loops.when(inexact, partial(_nearest_grid, shape, moments), (process, bases), grid)
        grid = crowded(moments, process, grid)
    else:
        grid = by_rule(shape, moments, system_of(process))
        # A product grid is seldom exact, so it gives up nothing by keeping its end rows from jumping.
        grid = grid._replace(_geometric_ends=isinstance(process, ByVariable))

    k = process.log_variance_axis
    if k is not None:
        # The binomial law on even nodes misses the mean variance by about the fourth power over 12 (n - 1).
        matters = process.log_variance_std**4 > 1e-4 * 12 * (shape[k] - 1)
        grid = loops.when(matters, _with_mean_variance, (process, grid), grid)

    # Under changing volatility we keep the even grid if all its rows match, and otherwise bend it.
    if not process.volatile_axes or math.prod(shape) > thresholds.ANY_ROTATION:
        return Chosen(grid)
    even = _trial_chain(process, grid)
    if xp.on_host and even.status != SHORT:
        return Chosen(grid, even)
    grid = grid._replace(bends=xp.zeros_like(grid.spans[:, 0]))
    return Chosen(loops.when(even.status == SHORT, partial(_bent, weight), (process, grid), grid))


# --- Scoring a VAR's grid in closed form ---
# These functions tell how good an even grid on a rotated VAR is without solving a dual. Everything is in whitened
# units, where each shock has variance one on average. A function scores many grids at once: its arrays have a first
# dimension for the bases, a second for the candidates in each, and then one for the `K` axes. The cost grows with the
# points on an axis, and not with the number of states. `sizes` are those points, and `halves` the half-widths.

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
        size = system.size
        forms = [system.cov[None, :size, :size]]
        if for_estimate:
            # Each of the user's variables is a combination of the axes, with one row of these loadings.
            loadings = system.axes_in_units[:size]

            def gain_of(loading: Array) -> Array:
                return lyapunov(system.coefs.T, xp.outer(loading, loading))[:size, :size]

            gains = loops.vmap(gain_of, loadings)
            outer_products = loadings[:, :size, None] * loadings[:, None, :size]
            shock_variances = (loadings[:, :size] ** 2).sum(1)
            conditional_gains = outer_products / shock_variances[:, None, None]
            autocov = dot(system.coefs, system.cov)[None, :size, :size]
            variances = diagonal(dot(loadings, system.cov, loadings.T))
            forms += [autocov, gains / variances[:, None, None], conditional_gains]
        coefs_by_lag = system.coefs[:size].reshape(size, -1, size).transpose(1, 0, 2)
        return cls(coefs_by_lag, xp.concatenate(forms), system.variance_range())

    def rotated(self, bases: Array) -> Axes:
        """The axes in each of these bases."""
        bases = bases[:, :, None]
        coefs = small_products(bases.mT, small_products(self.coefs[None, None], bases))
        # Only the diagonal of each rotated form is needed.
        forms = (bases * small_products(self.forms[None, None], bases)).sum(-2)
        own = diagonal(coefs[:, :, 0])
        identity = xp.eye(bases.shape[-1], dtype=bases.dtype)
        others = xp.abs(coefs).sum(2) - xp.abs(own)[..., None] * identity[None, None]
        return Axes(xp.sqrt(forms[:, :, 0]), own, others, forms, self.variances)


def ideal_spans(axes: Axes, sizes: Array, moments: int) -> Array:
    """The span that each axis would take on its own."""
    return balanced_span(sizes, axes.std, moments, xp.sqrt(axes.variances[0]))


def widened(axes: Axes, least: Array, most: Array) -> Array:
    """The narrowest half-widths in a range on which no row's mean or variance runs off the grid's ends.

    Widening one axis pulls the others' means outward, so this is a fixed point. There may be none below `most`.
    """
    own = xp.minimum(xp.abs(axes.own), 1 - 1e-6)
    # The end rows get room for a tenth more than the greatest variance.
    variance = 1.1 * axes.variances[1]

    def widen(halves: Array) -> Array:
        return xp.clip(least_half_width(own, axes.pulls(halves), variance), least, most)

    return loops.settle(widen, least, 2 * least.shape[-1] + 2)


def _margins(axes: Axes, sizes: Array, longest: int, halves: Array) -> Array:
    """The room that each axis's worst row has at its ends, followed by that between its nodes: `(..., 2 K)`.

    If all are positive, every row can match its mean and variance. The pull of the other axes is taken
    to fill its whole range, which can only understate the room.
    """
    pull = axes.pulls(halves)
    gaps = sizes - 1
    furthest_mean = xp.abs(axes.own) * halves + pull
    spacing = 2 * halves / gaps
    # The means that an axis gives itself, counted in nodes, and the furthest that any mean gets from a node.
    nodes = xp.minimum(xp.arange(longest, dtype=halves.dtype)[:, None, None, None], gaps[None])
    means = axes.own[None] * (nodes - gaps[None] / 2) + gaps[None] / 2
    off_node = xp.minimum(xp.abs(means - xp.rint(means)).max(0) + pull / spacing, 0.5)
    # Every row can have a variance between these two bounds.
    upper_bound = (halves - furthest_mean) * (halves + furthest_mean)
    lower_bound = off_node * (1 - off_node) * spacing**2
    least, greatest = axes.variances
    room_at_ends = (upper_bound - greatest) / (xp.abs(upper_bound) + greatest)
    room_between = (least - lower_bound) / (least + lower_bound)
    return xp.concatenate([room_at_ends, room_between], -1)


def basis_cost(axes: Axes) -> Array:
    """The least score in each basis. Smaller variances are preferred, since they waste fewer nodes on empty corners."""
    return 0.1 * xp.log(axes.std).sum(-1)


def feasibility(axes: Axes, shape: tuple[int, ...], ideal: Array, spans: Array) -> tuple[Array, Array]:
    """The spans, widened where the ends need it, and their score. Lower is better.

    Exact grids are ranked by how near their spans are to the ideal ones, and the rest by how near they are to exact.
    A barrier keeps rows off the boundary, where they have two points and any change makes them fail.
    """
    sizes = xp.asarray([[shape]], spans.dtype)
    least = spans * axes.std
    # Past a half-width of `sizes`, the spacing is too coarse for any row anyway.
    halves = widened(axes, least, xp.maximum(least, sizes))
    room = _margins(axes, sizes, max(shape), halves)
    spans = halves / axes.std

    safety = by_precision(room, 1e-7, 1e-4)
    barrier = -0.01 * xp.log(xp.clip(4 * room, safety, 1)).sum(-1)
    exact_score = (xp.log(spans / ideal) ** 2).sum(-1) + barrier + basis_cost(axes)
    shortfall = xp.maximum(0.01 - room, 0)
    inexact_score = INEXACT + 1 + 10 * (shortfall + shortfall**2).sum(-1)
    is_exact = room.min(-1) > safety
    return spans, xp.where(is_exact, xp.minimum(exact_score, INEXACT / 2), inexact_score)


def _node_weights(n: Array, half: Array, std: Array, samples: int) -> tuple[Array, Array]:
    """Some of an axis's nodes from its upper end down, and the bell-shaped weights that give them its variance."""
    order = xp.arange(samples + 1, dtype=half.dtype)[:, None, None, None] - 0.5
    edges = order + xp.rint(((order + 0.5) / samples) ** 4 * xp.maximum(n - samples, 0))
    # Each sampled node stands for `widths` nodes.
    widths = xp.where(edges[1:] < n, edges[1:] - edges[:-1], 0)
    x = half - 2 * half / (n - 1) * xp.floor((edges[1:] + edges[:-1]) / 2)
    squares = (xp.maximum(x, -half) / std) ** 2

    # The weights are proportional to `exp(-rate * squares)`. We solve for the rate at which the mean square is one.
    def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rate, _ = state
        weights = widths * xp.exp(-rate * squares)
        weights = weights / weights.sum(0, keepdims=True)
        second, fourth = ((weights * power).sum(0, keepdims=True) for power in (squares, squares**2))
        step = second * xp.log(second) / (fourth - second**2 + 1e-6)
        return rate + xp.clip(step, -1, 1), weights

    # A normal density has the rate one half. The second entry only has to have the shape of the weights.
    start = (xp.full_like(squares[:1], 0.5), squares)
    _, weights = loops.fori_loop(0, 4, newton_step, start)
    return x, weights


def estimate(axes: Axes, sizes: Array, longest: int, halves: Array, clearance: float = 0.0) -> Array:
    """An estimate of `Accuracy.error`, for at most `longest` points on an axis.

    An axis's nodes get the bell-shaped weights that have its true variance. Given its node, the conditional mean is
    normal, but cannot pass what the other axes' ends allow. A row errs if that mean is near or past an end, or between
    nodes that are over two shocks apart. Errors are summed in absolute value, so none cancel. Higher moments need a
    mean that is a `clearance` further from the ends, which acts like a larger variance.
    """
    size = halves.shape[-1]
    autocorrelation = axes.forms[:, :, 1] / axes.std**2
    # From here on, a new first dimension runs over the sampled nodes.
    n = sizes[None]
    half = halves[None]
    pull = axes.pulls(halves)[None]
    std = axes.std[None]
    slope = autocorrelation[None]
    own = axes.own[None]
    # The grid is symmetric, so a negative slope can be mirrored.
    own = xp.where(slope < 0, -own, own)
    slope = xp.abs(slope)
    # The standard deviation of the part of the conditional mean that the other axes bring.
    rest = xp.sqrt(xp.maximum(std**2 * (1 - slope**2) - 1, 1e-6))
    x, weights = _node_weights(n, half, std, min(longest, _SAMPLES))
    mean = slope * x
    step = 2 * half / (n - 1)
    room = xp.minimum(clearance, half)
    min_variance = axes.variances[0] * (1 - _SPARE)
    max_variance = (axes.variances[1] + room * (2 * half - room)) * (1 + _SPARE)

    # A mean beyond `rim` leaves too little room for the variance. One within `gap` of a midpoint forces too much.
    rim = xp.sqrt(xp.maximum(half**2 - max_variance, 0))
    gap = xp.sqrt(xp.maximum(step**2 / 4 - min_variance, 0))
    off_node = xp.abs((mean + half + step / 2) % step - step / 2)
    # The other axes can move the mean up by at most `top`, and either way by at most `swing`.
    top = own * x + pull - mean
    swing = pull + xp.abs((own - slope) * x)
    distances = [rim - mean, half - mean, top, step / 2 - gap - off_node, step / 2 - gap + off_node, swing]
    marks = xp.stack(distances) / rest[None]
    # How far the mean passes each mark on average, which is `E max(Z - mark, 0)` for a normal `Z`.
    past = rest[None] * (
        xp.exp(-(marks**2) / 2) / math.sqrt(2 * math.pi) - marks * xp.erfc(marks / math.sqrt(2)) / 2
    )
    past_rim, past_end, past_top, past_near_gap, past_far_gap, past_swing = past
    near_end = xp.maximum(past_rim - past_top, 0)
    beyond_end = xp.maximum(past_end - past_top, 0)
    in_near_gap = xp.maximum(past_near_gap - past_swing, 0)
    in_far_gap = xp.maximum(past_far_gap - past_swing, 0)

    # The variance that rows near the ends lose, the variance that rows between distant nodes add, and the error in the
    # means that are off the grid.
    lost = 2 * (weights * (near_end - beyond_end) * max_variance / (half - rim)).sum(0)
    lost += xp.maximum(max_variance - half**2, 0)[0]
    average_added = gap**2 * 4 / 3 * gap / step
    most_added = average_added + (gap**2 - average_added) * xp.exp(-((4 * rest / step) ** 2))
    added = (weights * xp.minimum(2 * gap * (in_near_gap + in_far_gap), most_added)).sum(0)
    outside = 2 * (weights * beyond_end).sum(0)

    # The gains of `Dynamics.forms` turn these errors on the axes into errors in the user's variables.
    gains = axes.forms[:, :, 2 : 2 + size]
    share = axes.forms[:, :, 2 + size :].max(2)
    conditional_mean = (xp.sqrt(share) * outside).sum(-1)
    conditional_variance = (share * (lost + added / min_variance)).sum(-1)
    variance = (gains * (lost + added + 2 * halves * outside)[:, :, None]).sum(-1).max(-1)
    return xp.maximum(xp.maximum(conditional_mean, conditional_variance), variance)


# --- The scan for an exact grid ---
# Searches run side by side in `L` lanes, such as one for each basis, and each step tries `C` candidates in every lane.

# The multiples of a span that are scanned. They are densest near one, which comes first so that it wins a tie.
_MULTIPLES = sorted(
    (math.exp(1.5 * k * abs(k) / 24**2) for k in range(-24, 25)), key=lambda x: abs(math.log(x))
)
# The scan ends early at a score this close to the least that any grid could have.
_GOOD_ENOUGH = 0.06


class Scored(NamedTuple):
    """A grid and its score, or a stack of each. Lower is better."""

    grid: TensorGrid
    score: Array


def _best_in_each(candidates: Any, scores: Array) -> tuple[Any, Array]:
    """Of candidates `(L, C, ...)`, the one with the least score in each lane. Ties go to the earliest."""
    n_lanes, n_candidates = scores.shape
    ranked = scores + by_precision(scores, 1e-7, 1e-4) * xp.arange(n_candidates, dtype=scores.dtype)[None]
    # A score that is NaN counts as infinite.
    best = xp.where(ranked < xp.inf, ranked, xp.inf).argmin(1)
    index = (xp.arange(n_lanes), best) if n_candidates > 1 else (slice(None), 0)
    return loops.member((candidates, scores), index)


def _best(stack: Scored) -> Scored:
    """The member with the least score."""
    grids, scores = loops.member(stack, None)  # Indexing by `None` makes the stack a single lane.
    grid, score = loops.member(_best_in_each(grids, scores), 0)
    return Scored(grid, score)


def _rotated_grid(shape: tuple[int, ...], rotation: Array, spans: Array, zeros: Array) -> TensorGrid:
    """A symmetric grid, or a stack of them."""
    return TensorGrid(shape, xp.concatenate([spans[..., None]] * 2, -1), rotation)._replace(_zeros=zeros)


def _any_basis(system: LinearSystem, shape: tuple[int, ...]) -> bool:
    """Whether the axes may leave a Schur basis, which speeds up a large chain with one lag and three axes or more."""
    has_lags = len(shape) > system.size
    return math.prod(shape) <= thresholds.ANY_ROTATION or len(shape) == 2 or has_lags


def scan_spans(shape: tuple[int, ...], moments: int, system: LinearSystem, bases: Bases) -> Scored:
    """The grid in any of the bases that is nearest to exact, and if it is exact, nearest to the ideal spans.

    The scan tries multiples of all the spans together, and then of each axis's span in turn, twice.
    """
    size = system.size
    dtype = system.dtype
    n_bases = len(bases.rotations)
    dynamics = Dynamics.of(system)
    axes = dynamics.rotated(bases.rotations[:, None])
    identity = xp.eye(size, dtype=dtype)
    ideal = ideal_spans(axes, xp.asarray([[shape[:size]]], dtype), moments)
    # This is added to the scores, and is infinite for a basis that may not be used.
    barred = xp.where(bases.triangular | _any_basis(system, shape), 0, xp.inf).astype(dtype)[:, None]
    enough = (basis_cost(axes) + barred).min() + _GOOD_ENOUGH
    multiples = xp.asarray(_MULTIPLES, dtype)[None, :, None]
    # Independent variables keep their own axes, each with the grid that it would have alone. That is the very first
    # candidate, which then wins if it is exact.
    independent = xp.abs(dynamics.coefs * (1 - identity)[None]).max() <= negligible(system.coefs)
    is_first = xp.arange(n_bases * len(_MULTIPLES)).reshape(n_bases, -1) == 0

    def scan(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turns, spans, _ = state
        moving = (turns == 0) | (xp.arange(size, dtype=xp.int32) == (turns - 1) % size)
        tried = xp.maximum(spans[:, None] * xp.where(moving[None, None], multiples, 1), NARROWEST)
        tried, scores = feasibility(axes, shape[:size], ideal, tried)
        wins_outright = is_first & (independent & (turns == 0)) & (scores < INEXACT)
        scores = xp.where(wins_outright, -1, scores + barred)
        return turns + 1, *_best_in_each(tried, scores)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        turns, _, scores = state
        return (turns <= 2 * size) & (scores.min() > enough)

    start = (xp.int32(0), ideal[:, 0], xp.full(n_bases, xp.inf, dtype))
    _, spans, scores = loops.while_loop(goes_on, scan, start)
    return _best(Scored(_rotated_grid(shape, bases.rotations, spans, bases.zeros), scores))


# --- The random descent ---

# A score must fall by this much to count, so that rounding, and with it the user's units, cannot steer.
_LEAST_GAIN = 1e-3
# Roughly the multiplications that all trial chains together may take for one product each, and the most trials.
_BUDGET = 6e7
_MOST_TRIALS = 120
# The `tail_weight` of a VAR's trials. Without it, they would pay any price in the distribution for two moments.
_TAIL_WEIGHT = 1.2


@cache
def _random_numbers(count: int) -> list[float]:
    """A fixed sequence between -1 and 1. Sizes vary widely, so that many steps are close to steps in one coordinate."""
    draw = random.Random(2017).random
    return [(2 * draw() - 1) * draw() ** 2 for _ in range(count)]


def _random_steps(rounds: int, count: int, like: Array) -> Array:
    """For each round, `count` steps for a grid whose spans are `like`."""
    n_axes = like.shape[-2]
    shape = (max(rounds, 1), count, n_axes + 2, n_axes)
    return xp.asarray(_random_numbers(math.prod(shape)), like.dtype).reshape(shape)


def _moved(grid: TensorGrid, step: Array, planes: Array | None) -> TensorGrid:
    """Grids `(L, 1)` after steps `(L, C, K + 2, K)`, which have a column for each free axis.

    A step's first row moves the log spans, its second any bends, and the rest turn the axes in the `planes` that a
    mask allows.
    """
    spans = grid.spans * xp.exp(step[:, :, 0, :, None])
    # No span shrinks past `NARROWEST`, though one may start below it.
    grid = grid._replace(spans=xp.maximum(spans, xp.minimum(grid.spans, NARROWEST)))
    if grid.bends is not None:
        grid = grid._replace(bends=xp.clip(grid.bends + 3 * step[:, :, 1], 0, 9))
    if grid.rotation is None:
        return grid
    angles = xp.where(planes, step[:, :, 2:], 0)
    # A turn in the plane of any zero coefficient takes the grid out of its Schur basis, and so loses all its zeros.
    leaves_basis = (grid._zeros & (angles != 0)).any((2, 3), keepdims=True)
    zeros = grid._zeros & ~leaves_basis
    return grid._replace(rotation=turn(grid.rotation, angles), _zeros=zeros)


class _Descent(NamedTuple):
    """The state of each lane of a descent.

    Attributes:
        best: The best grid so far, with its score.
        ceiling: The score of the first start, which no result may pass.
        radius: The length of a fresh step.
        follow_up: The step to take in place of a fresh one, or zero.
    """

    best: Scored
    ceiling: Array
    radius: Array
    follow_up: Array


def descend(
    scores_of: Callable[[TensorGrid], Array],
    starts: TensorGrid,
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
    n_starts, n_lanes = starts.spans.shape[:2]

    def one_round(number: Array, state: _Descent) -> _Descent:
        best, ceiling, radius, follow_up = state
        # The first rounds score the starts, by steps of length zero. The others step from the best grid so far.
        is_start = number < n_starts
        start = loops.member(starts, xp.minimum(number, n_starts - 1))
        origin = loops.either(is_start, start, best.grid)
        length = xp.where(is_start, 0, radius)[:, None, None, None]
        fresh = length * loops.member(steps, xp.maximum(number - n_starts, 0))[None]
        is_fresh = (follow_up == 0).all((1, 2, 3))
        step = loops.either(is_fresh, fresh, follow_up)
        tried = _moved(jax.tree.map(lambda x: x[:, None], origin), step, planes)

        scores = scores_of(tried)
        cut_off = 0.03 + xp.exp(-(tried.spans[..., 0] ** 2)).sum(-1)
        ceiling = xp.where(number == 0, scores[:, :1], ceiling)
        scores = xp.where(scores > ceiling, xp.inf, scores + tail_weight * xp.log(cut_off))
        found = Scored(*_best_in_each(tried, scores))

        gains = found.score < best.score - _LEAST_GAIN
        if steps.shape[1] == 1:
            # A single step that gains is taken again, and a fresh one that does not is reversed.
            follow_up = loops.either(gains, 1.5 * step, loops.either(is_fresh, -step, 0 * step))
        adapted = xp.minimum(xp.where(gains, 1.5 * radius, 0.93 * radius), 0.6)
        radius = xp.where(is_start, radius, adapted)
        best = loops.either(gains, found, best)
        # A search that has narrowed down without gain starts wide again.
        radius = xp.where(radius < 0.02, 0.5, radius)
        return _Descent(best, ceiling, radius, follow_up)

    unscored = xp.full(n_lanes, xp.inf, steps.dtype)
    no_step = xp.zeros((n_lanes, *steps.shape[1:]), steps.dtype)
    first = _Descent(
        best=Scored(loops.member(starts, 0), unscored),
        ceiling=unscored[:, None],
        radius=xp.full_like(unscored, 0.3),
        follow_up=no_step,
    )
    return loops.fori_loop(0, n_starts + len(steps), one_round, first).best


def _trial_chain(process: MarkovProcess, grid: TensorGrid) -> Built:
    """The chain of a prepared process with two moments, in factors whose shapes do not depend on the grid."""
    layout = Layout(grid.shape, tuple(axis.given for axis in process.axes))
    frame = Frame(layout, process.axes, block_elements())
    return by_axis(frame, SolverOptions(moments=2, nearest=True), Request(process, grid))


def _affordable(shape: tuple[int, ...]) -> int:
    """How many trials a grid of this shape is worth."""
    return int(min(_BUDGET / math.prod(shape) ** 2, _MOST_TRIALS))


def _by_trial(
    process: MarkovProcess, starts: TensorGrid, rounds: int, moving: Any = True, weight: float = 1.0
) -> TensorGrid:
    """The grid that a descent on trial chains finds from a stack of starts. Only the axes that are `moving` change.

    The score is a weighted sum of logs: `weight` times that of `Accuracy.error`, and the rest times that of the error
    in the unconditional moments alone.
    """
    true = measure.closed_form(process)
    tail_weight = 0 if process.volatile_axes else _TAIL_WEIGHT

    def scores_of(grids: TensorGrid) -> Array:
        # This descent has one lane, and tries one grid in each round.
        chain = _trial_chain(process, loops.member(grids, (0, 0))).chain
        found = measure.measure(chain, approximate_law(chain._layout, chain.factors), process)
        errors = measure.errors(true, found.moments, found.conditional)
        overall = errors[0] + by_precision(errors, 1e-9, 1e-5)
        unconditional = errors[1] + 0.01
        log_error = weight * xp.log(overall) + (1 - weight) * xp.log(unconditional)
        # An error near one is as bad as any, so it may not be traded for tails as cheaply as its log would allow.
        return (log_error + 4 * tail_weight * overall).reshape(1, 1)

    steps = xp.where(xp.reshape(moving, (1, 1, 1, -1)), _random_steps(rounds, 1, starts.spans), 0)
    in_one_lane = jax.tree.map(lambda x: x[:, None], starts)
    found = descend(scores_of, in_one_lane, steps, tail_weight=tail_weight)
    return loops.member(found.grid, 0)


# --- The hard cases ---
# A stage that `loops.when` runs must read whatever may be traced from one argument, which is `given` here.

# The spans and bends that are tried first under changing volatility, the most promising for a fine grid leading.
_BENT_STARTS = ((8, 3), (5, 2), (14, 4.5), (3.5, 1.2), (6, 1), (5, 3.5), (3, 2.5), (9, 5), (25, 5))
# The least that a log variance's grid reaches below its mean, in standard deviations.
_LEAST_SPAN = 1.0


@program(static=2, host=always, compile_after=30)
def _nearest_grid(shape: tuple[int, ...], moments: int, given: tuple[LinearSystem, Bases]) -> TensorGrid:
    """The best grid found for a VAR that has no exact one.

    The descent on the estimate moves the spans and turns the axes, starting from each basis. Trial chains then start
    from its results. On three variables, they would end with three times the error without it.
    """
    system, (rotations, zeros, triangular) = given
    any_basis = _any_basis(system, shape)
    dynamics = Dynamics.of(system, for_estimate=True)
    sizes = xp.asarray([[shape[: system.size]]], system.dtype)
    papers = _papers_grid(shape, dynamics, sizes)
    if any_basis:
        rotations, zeros = _joined((rotations, zeros), (papers.rotation, papers._zeros))
    ideal = ideal_spans(dynamics.rotated(rotations[:, None]), sizes, moments)
    # Each basis has two lanes, which start from its ideal spans and from half of them.
    spans = xp.concatenate([ideal, xp.maximum(ideal / 2, NARROWEST)])[:, 0]
    bases = (rotations, zeros, triangular)
    rotations, zeros, triangular = _joined(bases, bases)
    starts = loops.member(_rotated_grid(shape, rotations, spans, zeros), None)

    def scores_of(grids: TensorGrid) -> Array:
        axes = dynamics.rotated(grids.rotation)  # type: ignore[arg-type]
        halves = grids.spans[..., 0] * axes.std
        return xp.log(estimate(axes, sizes, max(shape), halves) + 1e-12)

    # To stay in a Schur basis, the axes may turn only inside a complex pair.
    planes = (any_basis | ~zeros)[:, None]
    rounds = 40 if any_basis else 16
    found = descend(scores_of, starts, _random_steps(rounds, 12, starts.spans), planes)
    if not any_basis:
        found = found._replace(score=xp.where(triangular, found.score, xp.inf))
    grid = _best(found).grid
    if math.prod(shape) <= thresholds.ANY_ROTATION:
        # The papers' grid is the first start, so the result is never worse than it.
        grid = _by_trial(system, _joined(papers, found.grid), _affordable(shape))
    return grid


def _papers_grid(shape: tuple[int, ...], dynamics: Dynamics, sizes: Array) -> TensorGrid:
    """The grid that `grid="even"` makes, as a stack of one."""
    cov = dynamics.forms[0]
    rotation = equal_variances(cov)[None]
    halves = xp.sqrt(smallest_eigenvalue(cov) * (sizes - 1))
    spans = halves / dynamics.rotated(rotation[None]).std
    return _rotated_grid(shape, rotation, spans[0], xp.zeros(rotation.shape, bool))


def _joined(*stacks: Any) -> Any:
    """Several stacks of pytrees, end to end."""
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *stacks)


def _with_mean_variance(given: tuple[Any, TensorGrid]) -> TensorGrid:
    """The grid with the lopsided spans for a log variance on which the mean of the variance itself is exact."""
    process, grid = given
    k = process.log_variance_axis
    std = process.log_variance_std
    persistence = process.persistence(k, [0 * std] * len(process.axes))
    log_variance = AR1(rho=persistence, unconditional_std=std, mean=0 * std)
    below, above = grid.spans[k]
    gaps = 0.99 * (grid.shape[k] - 1)
    rho = xp.abs(log_variance.rho)

    def lopsided(upper: Array) -> Array:
        """This upper span, and as much of the lower one as leaves the top row its variance."""
        width = gaps * (1 + rho + (1 - rho) * upper**2) / upper
        return xp.stack([xp.clip(width - upper, _LEAST_SPAN, below), upper])[None]

    def is_enough(upper: Array) -> Array:
        """Whether the chain's mean of the variance reaches the true one, which is `exp(std² / 2)`."""
        chain = _trial_chain(log_variance, TensorGrid((grid.shape[k],), lopsided(upper))).chain
        law = approximate_law(chain._layout, chain.factors)
        share_of_true = dot(law, xp.exp(chain.states - std**2 / 2))
        return ~(share_of_true < 1)

    # Past the root of a quadratic, the lower span would have to go below its least.
    radical = xp.sqrt(xp.maximum(_LEAST_SPAN**2 + 4 * gaps * (1 + rho) * (1 - gaps * (1 - rho)), 0))
    root = 2 * gaps * (1 + rho) / (_LEAST_SPAN + radical)
    most = xp.clip(root, above + 0.5, above + std + 1)
    low, high = loops.bisect(is_enough, above, most, rounds=int(by_precision(above, 36, 18)))
    spans = xp.concatenate([grid.spans[:k], lopsided((low + high) / 2), grid.spans[k + 1 :]])
    return grid._replace(spans=spans)


def _bent(weight: float, given: tuple[MarkovProcess, TensorGrid]) -> TensorGrid:
    """Uneven nodes for a process whose volatility changes, starting from an even grid.

    An even grid cannot be both fine enough for the lowest variance and wide enough for the highest. So the nodes are a
    multiple of `sinh(c u)`, and the span and the bend `c` are found by trial.
    """
    process, even = given
    moving = xp.asarray([k in process.volatile_axes for k in free_axes(process)])
    budget = _affordable(even.shape)
    starts = [even]
    for span, bend in _BENT_STARTS[: max(budget, 3)]:
        spans = xp.where(moving[:, None], span, even.spans)
        bends = xp.where(moving, bend, even.bends)
        starts.append(even._replace(spans=spans, bends=bends))
    rounds = min(max(budget, 6), 50)
    return _by_trial(process, loops.stacked(starts), rounds, moving, weight)
