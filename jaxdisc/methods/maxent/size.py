"""The number of points on each axis, for a tolerance or a budget of states.

One loop builds and measures the chain of each proposed grid, until one meets the goal. For the distribution error the
proposals come from the rule in `spacing.py`. For two moments, a VAR's come from a rule that the estimate in
`score.py` judges, and any other process grows one axis at a time. The input is concrete, so this is plain Python.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdisc.base import loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import limits
from jaxdisc.base.linalg import diagonal, dot, epsilon, solve
from jaxdisc.base.programs import always, on_host, program
from jaxdisc.base.tree import in_numpy
from jaxdisc.chain.layout import Layout, chain_bytes, checked_mesh
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.methods.maxent.build import (
    INVALID,
    Built,
    Request,
    SolverOptions,
    build,
    distribution_errors,
    true_moments,
)
from jaxdisc.methods.maxent.choose import INEXACT, NARROWEST, Dynamics, choose, estimate, scan_spans, widened
from jaxdisc.methods.maxent.grid import Grid, by_rule, free_axes, kept_triangular
from jaxdisc.methods.maxent.schur import schur_bases
from jaxdisc.methods.measure import FREQUENCIES, tested_columns
from jaxdisc.processes.linear import LinearProcess, LinearSystem, is_rotatable, prepared, variable_pulls
from jaxdisc.processes.markov import JointProcess, MarkovProcess, Population
from jaxdisc.processes.nodes import NORMAL_SPACING, least_half_width

# --- Grids that approach the whole distribution, by a rule that needs no search.
#
# An even grid errs in two ways. Cutting a normal law off at `s` standard deviations loses about `exp(-s² / 2)`. Nodes
# that are `h` shock deviations apart confuse the frequencies `u` and `u - 2 pi / h` in a row's characteristic
# function.
# So each axis gets the span and the spacing at which both errors are at the tolerance. A VAR takes the Schur basis
# that
# then has the fewest states. A linear axis whose shock is not normal reaches as much further as its stationary law
# does,
# and has its nodes closest at the center. Any other axis gets as many points, and places them by its family's own
# rule.


@program("choosing the grid", static=2, host=always)
def _with_own_spans(shape: tuple[int, ...], moments: int, process: Any, grid: Grid) -> Grid:
    """The grid with the process's own rule on the axes whose span is zero."""
    own = by_rule(shape, moments, grid.system(process))
    return own._replace(spans=xp.where(grid.spans > 0, grid.spans, own.spans), rotation=grid.rotation)


class Plan(NamedTuple):
    """A proposed grid.

    Attributes:
        shape: The points on every axis.
        spans: The half-width of each free axis in standard deviations, or zero for the process's own rule.
        rotation: For a VAR, the axes as columns, and `zeros` where they make its coefficients zero.
        error: Its estimated error in two moments, if it is meant for those. Otherwise it gets geometric ends.
        bends: As in `Grid`.
    """

    shape: tuple[int, ...]
    spans: list[float]
    rotation: Any = None
    zeros: Any = None
    error: float = math.nan
    bends: Any = None

    @property
    def n_states(self) -> int:
        return math.prod(self.shape)

    def grid(self, process: Any, moments: int) -> Grid:
        """The grid itself, for a prepared process."""
        grid = Grid(self.shape, np.array([[x, x] for x in self.spans], process.dtype), self.rotation)  # type: ignore[arg-type]
        if self.bends:
            grid = grid._replace(bends=np.array(self.bends, process.dtype))
        if not all(self.spans):
            grid = _with_own_spans(self.shape, moments, process, grid)
        return kept_triangular(
            process, grid._replace(_zeros=self.zeros, _geometric_ends=math.isnan(self.error))
        )


# A step of refinement widens the span by this factor, and narrows the spacing by as much.
GROWTH = 1.22
# Past this distribution error the grids are too coarse for their rows to match two moments.
COARSEST = 0.05
# A row can match its variance only between nodes that are under two shock deviations apart.
_WIDEST = 1.9
# A model's curvature shows between nodes even if the shock is a tiny part of the whole variance.
_LEAST_FREQUENCY = 0.45
# Under a shock that is not normal, the spacing at the center over that for a normal as sharp, and the most bend.
_FINER, _MOST_BEND = 0.7, 2.0


class Needs(NamedTuple):
    """What the free axes need. Each field has an entry for each.

    Attributes:
        ratio: The axis's standard deviation over that of its smallest shock.
        frequency: The highest frequency of the distribution error, per standard deviation of that shock.
        reach: How many times further than a normal's its tails go.
        normal: Whether its law is normal.
        smoothness: That of its shock if it is linear and not normal, and else zero.
        constant: Whether it never moves.
        pulls: How far a standard deviation of each free axis moves its mean, in its own, if that is linear.
        gain: Zero if it has a shock, and else as in `MarkovProcess._rounding_gains`.
    """

    ratio: Any
    frequency: Any
    reach: Any
    normal: Any
    smoothness: Any
    constant: Any
    pulls: Any
    gain: Any


def _needs(system: Any) -> Needs:
    """What a process's free axes need, from their laws at the middle of the grid."""
    dtype, rows = system.dtype, []
    middles = [xp.zeros((), dtype)] * len(system.axes)
    for k, axis in enumerate(system.axes):
        middle = system.middle(k) if axis.free else middles[k if axis.size else axis.lag_of]
        middles[k] = xp.asarray(middle, dtype)
    singular = any(x.shockless for x in system.axes)
    all_linear = isinstance(system, LinearSystem) and (system.gaussian or system.shifts or singular)
    for k, gain in zip(free_axes(system), system._rounding_gains(), strict=True):
        law = system.conditional(k, middles, [middles[g] for g in system.axes[k].given])
        ratio = system._spread(k, law)
        reach = xp.nan_to_num(xp.asarray(law.shock.reach(), dtype).mean(), nan=2)
        linear = system.axes[k].autoregressive or all_linear
        normal = linear & (abs(reach - 1) < 0.01) & (abs(law.shock.smoothness(dtype) - 1) < 0.05)
        sharper = ratio / xp.where(normal, 1, law.shock.smoothness(dtype))
        pulls = xp.zeros(len(free_axes(system)), dtype)
        # With little persistence, a bounded shock's own rule places the nodes better.
        summed = all_linear & ~normal & ((law.shock.lowest() is None) | (ratio > 1.2))
        # The stationary law keeps the share `1 / (2 ratio² - 1)` of the shock's excess kurtosis.
        excess = 3 * xp.maximum(reach**2 - 1, 0) / (2 * ratio**2 - 1)
        reach = xp.where(summed, 1 + xp.sqrt(excess) / 2, reach)
        smoothness = xp.where(summed, ratio / sharper, 0)
        rows.append(Needs(sharper, max(FREQUENCIES) / sharper, reach, normal, smoothness, False, pulls, gain))
    needs = Needs(*(xp.asarray(x) for x in zip(*rows, strict=True)))
    if not isinstance(system, LinearSystem):
        return needs
    # A combination of the variables may be far less persistent than any axis.
    loadings = system.axes_in_units[xp.asarray(tested_columns(system, len(system.coefs)))]
    cov, loadings = dot(loadings, system.cov, loadings.T), loadings[:, : system.size]
    ridge = xp.where(diagonal(cov) > 0, epsilon(cov) ** 0.75 * diagonal(cov), 1)
    shares = (loadings * solve(cov + xp.diag(ridge), loadings)).sum(0)
    pulls = variable_pulls(system.coefs[: system.size], system.axes) * system.std[None] / system.std[:, None]
    frequency = needs.frequency * system.std * xp.sqrt(shares)
    return needs._replace(frequency=frequency, pulls=pulls, constant=system._constants())


@program("choosing the grid", host=in_numpy)
def _bases(process: Any) -> tuple[Any, Any, Needs]:
    """The rotations to choose from, where each makes the coefficients zero, and a stack with what its axes need."""
    system = process.system()
    if not is_rotatable(process):
        return None, None, loops.member(_needs(system), None)
    rotations, zeros, _ = schur_bases(system)
    return rotations, zeros, loops.vmap(lambda x: _needs(system.rotated(x)), rotations)


def _aliasing(spacing: float, frequency: float) -> float:
    """The error in a row's characteristic function at a frequency, with both that and the spacing in shock units.

    It is the first term of Poisson's summation formula, less the part that matching two moments removes.
    """
    alias = 2 * math.pi / spacing
    product = alias * frequency
    return math.exp(-(alias**2 + frequency**2) / 2) * (math.expm1(product) - product - product**2 / 2)


@lru_cache(maxsize=256)
def _spacing(frequency: float, tol: float) -> float:
    """The widest spacing, in shock deviations, at which aliasing is within `tol`."""
    frequency = min(max(frequency, _LEAST_FREQUENCY), 3)
    return loops.bisect(lambda spacing: _aliasing(spacing, frequency) > tol, 0.2, _WIDEST, 20)[0]


def _inside(axes: list[Needs], spans: list[float], most: float) -> list[float]:
    """The spans, widened up to `most` where the other axes would push a row's mean too near an end for its variance."""
    spans = list(spans)
    for k, needs in list(enumerate(axes)) * 2 * len(axes):
        own, variance = min(needs.pulls[k], 1 - 1e-9), 0 if needs.gain else 1.1 / needs.ratio**2
        pull = sum(x * span for j, (x, span) in enumerate(zip(needs.pulls, spans, strict=True)) if j != k)
        spans[k] = max(spans[k], min(least_half_width(own, pull, variance), most))
    return spans


class SpacingRule:
    """The rule for one process."""

    def __init__(self, process: MarkovProcess, moments: int) -> None:
        self.process, self.moments = process, moments
        rotations, zeros, needs = jax.device_get(_bases(prepared(process)))
        # For each basis, its rotation and zeros and what each axis needs. One that is not triangular has slow products.
        self._bases = []
        self.all_normal = bool(needs.normal.all())
        for k in (k for k in range(len(needs.ratio)) if zeros is None or k or zeros[0].any()):
            axes = [Needs(*row) for row in zip(*(x[k].tolist() for x in needs), strict=True)]
            self._bases.append(((None, None) if zeros is None else (rotations[k], zeros[k]), axes))

    def plan(self, tol: float, steps: Any = 0.0, widest_span: float = 0.0) -> Plan:
        """The plan for a distribution error.

        Args:
            tol: That error.
            steps: How many steps of refinement to take from there: one number, or one for each free axis.
            widest_span: How far a span may be widened so that the rows at its ends match two moments.
        """
        plans = []
        # Past `COARSEST`, only axes with no shock lose points: the variance that they may add has no cap.
        added = tol
        tol = min(tol, COARSEST if any(x.shockless for x in self.process.axes) else 0.3)
        widest = _WIDEST if self.moments < 3 else 1.68 * (4 / max(self.moments, 4)) ** 0.5
        for basis, axes in self._bases:
            bends, sizes, spans, each = [], [], [], steps if isinstance(steps, list) else [steps] * len(axes)
            cuts = [math.sqrt(-2 * math.log(tol)) * GROWTH**step for step in each]
            least = _inside(axes, cuts, widest_span)
            for needs, step, span in zip(axes, each, least, strict=True):
                spacing = min(_spacing(needs.frequency, tol) / GROWTH**step, widest)
                count = 2 * span * needs.reach * needs.ratio / spacing
                bends.append(self._bend(_FINER * spacing * needs.smoothness / widest))
                if needs.smoothness:
                    count *= (bends[-1] / math.sinh(bends[-1]) if bends[-1] else 1) / _FINER
                if needs.gain:
                    # Two nodes `h` apart add `h² / 6` to a row's variance, and `gain` times that to the whole law's.
                    weight = (0.37 * needs.gain + 2) * min(max(needs.frequency / max(FREQUENCIES), 1), 2)
                    count = 2 * span * GROWTH**step * math.sqrt(weight / (6 * added))
                gaps = max(math.ceil(count if count < 1e6 else 1e6), self.moments)
                # Rounding up leaves some room, which span and spacing share.
                span *= (gaps / count) ** 0.5 * (needs.reach if needs.smoothness else needs.normal)
                sizes.append(1 if needs.constant else gaps + 1)
                spans.append(1.0 if needs.constant else span)
            plan = Plan(axis_sizes(self.process, sizes, 1), spans, *basis)
            plans.append(plan._replace(bends=bends) if any(bends) else plan)
        return min(plans, key=lambda x: x.n_states)

    def _bend(self, central: float) -> float:
        """The bend of nodes whose spacing at the center is this share of the widest that rows allow. Zero has none."""
        shock = getattr(self.process, "shock", None)
        if not central or shock is None or shock.lowest() is not None:
            return 0.0
        return min(math.acosh(max(1 / central, 1)), _MOST_BEND)

    def lottery_points(self, tol: float) -> list[int]:
        """For each free axis with no shock, about the points at which its added variance is `tol`. Others get zero."""
        gains = [x.gain for x in self._bases[0][1]]
        return [math.ceil(4 * math.sqrt(x * sum(map(bool, gains)) / (6 * tol))) for x in gains]


# --- The number of points on each axis, for a tolerance or a budget of states.


Shape = tuple[int, ...]
# What `maxent` reaches when it is given no size, and within how many states.
DEFAULT_TOL, DEFAULT_STATES = 1e-3, 20_000
# A search gives up after this many larger grids in a row have gained little.
_IDLE_STEPS = 3
# An exact grid with up to this many states is taken without looking for a smaller, inexact one.
_SMALL = 100
# The most standard deviations that a VAR's axes may span, in turn, and how far past the feasible spacing they may go.
_CUTS: Any = np.geomspace(1.1, 9, 72)
_STRETCHES = (1, 1.06, 1.15, 1.3, 1.6, 2.2, 4, 10, 100)
# A budget is not spent on more points on an axis than this.
_MOST_POINTS = 401
# Rows this many standard deviations out hold too little mass to move two moments by 1e-6. The first is enough for
# nineteen VARs in twenty.
_WIDEST_SPANS = (5.1, 5.8)


class Goal(NamedTuple):
    """Errors to reach, and a number of states to keep within. If it is `lenient`, a miss is only a warning."""

    tol: float | None = None
    distribution_tol: float | None = None
    max_states: int | None = None
    lenient: bool = False


class Trial(NamedTuple):
    """A grid, its chain, the error in two moments, and the distribution error in each direction.

    An error is infinite unless it has been measured.
    """

    grid: Grid
    built: Built
    error: float = math.inf
    distribution: tuple[float, ...] = (math.inf,)

    @property
    def n_states(self) -> int:
        return self.built.chain.n_states

    @property
    def is_nan(self) -> bool:
        return self.built.status.item() == INVALID

    def excess(self, goal: Goal) -> float:
        """The largest ratio of an error to its tolerance. The goal is met if that is at most one."""
        pairs = ((self.error, goal.tol), (max(self.distribution), goal.distribution_tol))
        return max(error / tol for error, tol in pairs if tol)


_constant_axes = program(host=in_numpy)(lambda process: process.system()._constants())


class Search:
    """What the steps of one search share.

    Attributes:
        system: The process, prepared.
        last: The latest trial, from which a generator of proposals learns how its last one did.
        nearest: The trial that came nearest to the goal without meeting it.
        stalled: Whether the search for a distribution error ended because larger grids gained little.
        unbuilt: The plan of the best grid that fits, if it was too large and too far off to be worth building.
    """

    last: Trial
    nearest: Trial | None = None
    unbuilt: Any = None
    stalled = False

    def __init__(
        self, process: MarkovProcess, goal: Goal, options: SolverOptions, floor: Any = None, mesh: Any = None
    ) -> None:
        self.process, self.goal, self.options, self.floor, self.mesh = process, goal, options, floor, mesh
        self.system, self.moments = prepared(process), options.moments

    @cached_property
    def _true(self) -> Population | None:
        return true_moments(self.process)

    @cached_property
    def _constants(self) -> list[int]:
        if not isinstance(self.process, LinearProcess):
            return []
        return np.flatnonzero(_constant_axes(self.system)).tolist()

    def shape(self, sizes: Iterable[int]) -> Shape:
        """The points on every axis, from those on the free ones. An axis that never moves gets one."""
        own = [1 if k in self._constants else n for k, n in enumerate(sizes)]
        return axis_sizes(self.process, own, 1)

    def fits(self, shape: Shape, zeros: Any = None) -> bool:
        """Whether a chain is within the limits on states and memory. `zeros` are those of a VAR's coefficients."""
        axes, states = self.process.axes, math.prod(shape)
        if states > min(self.goal.max_states or math.inf, 2**31 - 1):
            return False
        layout = Layout(shape, tuple(x.given for x in axes), checked_mesh(self.mesh))
        parents = tuple(x.parents for x in axes)
        if zeros is not None and len(zeros) == len(shape):
            parents = tuple(tuple(k for k, zero in enumerate(row) if not zero) for row in zeros)
        if isinstance(self.process, JointProcess) and not self.process.separable:
            layout, parents = Layout.of((states,), layout.mesh), ((0,),)
        return chain_bytes(layout, parents, self.process.dtype.itemsize) <= limits.chain_bytes

    def built(self, grid: Grid) -> Trial:
        """A grid with its chain."""
        built = build(self.options, Request(self.process, grid, self.floor), self.mesh)
        return Trial(grid, jax.block_until_ready(built))

    def measured(self, trial: Trial, goal: Goal) -> Trial:
        """The trial with the errors that the goal bounds. Past two moments, the mass on short rows counts too."""
        chain = trial.built.chain
        if trial.is_nan or not (law := chain._stationary()).unique:
            return trial
        if goal.tol and law.trusted:
            found = measure.measure(chain, law.law, self.process)
            error = measure.errors(self._true, found.moments, found.conditional).tolist()[0]
            error = max(error, found.short_mass.item()) if self.moments > 2 else error
            trial = trial._replace(error=math.inf if math.isnan(error) else error)
        if goal.distribution_tol:
            errors = distribution_errors(chain, law.law, self.process).tolist()
            trial = trial._replace(distribution=tuple(math.inf if math.isnan(x) else x for x in errors))
        return trial

    def first_to_meet(self, goal: Goal, proposals: Iterable[Grid]) -> Trial | None:
        """The first proposal that meets a goal, or else the nearest. A chain that is NaN ends the search."""
        self.nearest = None
        for grid in proposals:
            self.last = self.measured(self.built(grid), goal)
            if self.last.is_nan or self.last.excess(goal) <= 1:
                return self.last
            self.nearest = min(self.nearest or self.last, self.last, key=lambda x: x.excess(goal))
        return self.nearest


def _smallest(search: Search, tol: float) -> Trial | None:
    """The smallest chain found that has two moments to `tol`, or else the most accurate one that fits."""
    if is_rotatable(search.process):
        return search.first_to_meet(Goal(tol), _for_var(search, tol))
    best = search.first_to_meet(Goal(tol), _axis_by_axis(search, tol))
    if best is None or search.nearest is None or best.error > tol:
        return best
    # The last step may have been too long. Where half of it is enough, that saves up to a quarter of the states.
    missed, met = search.nearest.grid.shape, best.grid.shape
    half = tuple((min(missed[k], met[k]) + met[k]) // 2 for k in free_axes(search.process))
    if search.shape(half) in (missed, met):
        return best
    smaller = search.measured(search.built(_grid(search, half)), Goal(tol))
    return smaller if smaller.error <= tol else best


def _grid(search: Search, sizes: Shape) -> Grid:
    """The automatic grid with these points on the free axes, refined for the very error that the goal bounds."""
    return choose(search.process, search.shape(sizes), search.moments, weight=1.0).grid


def _sized_by_rule(axes: Any, moments: int, stretch: float) -> tuple[Any, Any]:
    """The points and the half-widths, `(bases, cuts, K)`, of the smallest grids that are exact out to each cut.

    An axis is as wide as its end rows need, but no wider than the cut. A mean that is `off` from a node can match its
    variance `v` on a spacing `h` while `off (h - off) < v`, which always holds if `h` is under two shock deviations.
    """
    widest, variance = _CUTS[None, :, None] * axes.std, float(axes.variances[0])
    spacing: Any
    if moments > 2:
        halves, spacing = widest, 0.97 * NORMAL_SPACING * math.sqrt(4 / max(moments, 4) * variance)
    else:
        halves = widened(axes, np.minimum(NARROWEST * axes.std, widest), widest)
        off = np.minimum((1 - abs(axes.own)) * halves + axes.pulls(halves), math.sqrt(variance))
        spacing = 0.99 * (off + variance / off)
    return np.maximum(np.ceil(2 * halves / spacing / stretch) + 1, moments + 1), halves


def _plans(search: Search, stretches: Iterable[float], system: Any, bases: Any) -> list[Plan]:
    """The rule's grids for a VAR, each with its estimated error, from the fewest states to the most."""
    axes, moments, plans = (
        Dynamics.of(system, True).rotated(bases.rotations[:, None]),
        search.moments,
        [],
    )
    clearance = 0.95 * max(moments - 2, 0) * math.sqrt(axes.variances[1])
    for stretch in stretches:
        sizes, halves = _sized_by_rule(axes, max(moments, 2), stretch)
        errors, spans = estimate(axes, sizes, int(sizes.max()), halves, clearance), halves / axes.std
        for at in np.ndindex(errors.shape):
            shape, basis = search.shape(sizes[at].astype(int).tolist()), at[0]
            # A basis that is not triangular has slow products.
            if errors[at] < math.inf and (bases.triangular[basis] or math.prod(shape) <= thresholds.DENSE):
                plans.append(
                    Plan(
                        shape,
                        spans[at].tolist(),
                        bases.rotations[basis],
                        bases.zeros[basis],
                        float(errors[at]),
                    )
                )
    return sorted(plans, key=lambda x: (x.n_states, x.error))


def _trimmed(search: Search, shape: Shape, bases: Any) -> Grid | None:
    """An exact grid of this shape less any points that it can spare, if the scan finds one."""

    def exact_on(shape: Shape) -> Grid | None:
        grid, least = on_host(partial(scan_spans, shape, 2), search.system, bases)
        return kept_triangular(search.system, grid) if least < INEXACT else None

    if search.moments > 2 or not (grid := exact_on(shape)):
        return None
    size = search.system.size
    for k in range(size):
        while grid.shape[k] > 3:
            if not (smaller := exact_on(search.shape(n - (j == k) for j, n in enumerate(grid.shape[:size])))):
                break
            grid = smaller
    return grid if search.fits(grid.shape, grid._zeros) else None


def _for_var(search: Search, tol: float) -> Iterator[Grid]:
    """The smallest grid whose estimate is within `tol`, then larger ones if that is wrong, then the best that fits."""
    system = jax.device_get(search.system)
    bases = on_host(schur_bases, system)
    # Most VARs have a small exact grid.
    equal = (search.shape([n] * system.size) for n in range(_SMALL, 2, -1))
    small = next((x for x in equal if math.prod(x) <= _SMALL), None)
    if small and (grid := _trimmed(search, small, bases)):
        yield grid

    plans, aim, tried = on_host(partial(_plans, search, _STRETCHES[:3]), system, bases), 0.8 * tol, 0
    for _ in range(2 * _IDLE_STEPS):
        reaching = (x for x in plans if x.error <= aim and x.n_states > tried)
        if not (plan := next((x for x in reaching if search.fits(x.shape, x.zeros)), None)):
            break
        yield (not tried and _trimmed(search, plan.shape, bases)) or plan.grid(search.system, search.moments)
        aim, tried = min(aim, plan.error or aim) * min(0.8 * tol / search.last.error, 0.5), plan.n_states

    # Nothing that meets the goal fits, so the best that does. A small one is refined by trial chains.
    plans += on_host(partial(_plans, search, _STRETCHES[3:]), system, bases)
    plan = next((x for x in sorted(plans, key=lambda x: x.error) if search.fits(x.shape, x.zeros)), None)
    if plan and plan.error > 5 * (search.goal.tol or math.inf) and plan.n_states > thresholds.DENSE:
        search.unbuilt = plan
        return
    if plan and plan.n_states != tried:
        yield plan.grid(search.system, search.moments)
    shape = plan.shape if plan else search.shape([search.moments + 1] * system.size)
    if (search.goal.max_states or math.inf) <= thresholds.DENSE and search.fits(shape):
        yield _grid(search, shape)


def _axis_by_axis(search: Search, tol: float) -> Iterator[Grid]:
    """From the fewest points, try more on each axis in turn and go on from the best. If none gains, all grow."""
    fewest = search.moments + 1
    # The points that an axis with no shock needs are known in closed form. It gives some up if nothing else fits.
    needed = [0] * sum(x.free for x in search.process.axes)
    if singular := any(x.shockless for x in search.process.axes):
        needed = SpacingRule(search.process, search.moments).lottery_points(max(tol, 1e-6))

    def fitted(sizes: Shape, keep: int = -1) -> Shape | None:
        while not search.fits(search.shape(sizes)):
            if not (spare := [k for k, n in enumerate(sizes) if needed[k] and n > fewest and k != keep]):
                return None
            k = max(spare, key=lambda k: sizes[k] / needed[k])
            sizes = (*sizes[:k], int(0.98 * sizes[k]), *sizes[k + 1 :])
        return sizes

    def grown(sizes: Shape, k: int, factor: float) -> Shape | None:
        """As near to `factor` times the points on axis `k` as fits. An odd number keeps a node at the center."""
        counts = range(max(int(factor * sizes[k]), sizes[k] + 1) | 1, sizes[k], -1)
        return next(filter(None, (fitted((*sizes[:k], n, *sizes[k + 1 :]), k) for n in counts)), None)

    if not (sizes := fitted(tuple(max(x, fewest) for x in needed))):
        return
    yield _grid(search, sizes)
    least = error = search.last.error
    idle, growing = 0, [k for k, x in enumerate(needed) if search.goal.tol or not x]
    while idle < (1 if singular else _IDLE_STEPS + 1) + 3 * (least > 0.03):
        options = filter(None, [grown(sizes, k, 1.8 if error > 10 * tol else 1.4) for k in growing])
        errors = {}
        for option in sorted(options, key=math.prod):
            yield _grid(search, option)
            errors[option] = search.last.error
        if not errors:
            return
        choice, together = min(errors, key=errors.__getitem__), tuple(map(max, sizes, *errors))
        if errors[choice] > 0.9 * error and together not in errors and search.fits(search.shape(together)):
            yield _grid(search, together)
            choice, errors[together] = together, search.last.error
        sizes, error = choice, errors[choice]
        idle, least = (0, error) if error < 0.9 * least else (idle + 1, least)


def _least_error(search: Search, rule: SpacingRule, least: float, widest_span: float = 0.0) -> float | None:
    """The smallest distribution error from `least` up whose plan fits, by bisection in its log."""

    def fits(log_error: float) -> bool:
        plan = rule.plan(math.exp(log_error), 0, widest_span)
        return search.fits(plan.shape, plan.zeros)

    low, high = math.log(least), math.log(10 if any(x.shockless for x in search.process.axes) else COARSEST)
    if fits(low):
        return least
    return math.exp(loops.bisect(fits, low, high, 12)[1]) if fits(high) else None


def _lacking(search: Search, tol: float) -> list[bool]:
    """Which free axes need more points. If the axes mix the variables, as a VAR's do, all are taken to.

    Under stochastic volatility, growing them all takes three times the states.
    """
    process, errors = search.process, search.last.distribution
    axes, columns = free_axes(process), tested_columns(process, len(process.axes))
    if isinstance(process, LinearProcess) or len(errors) < len(columns):
        return [True] * len(axes)
    lacking = [errors[columns.index(k)] > tol for k in axes]
    return lacking if any(lacking) else [True] * len(axes)


def _for_distribution(search: Search, tol: float) -> Iterator[Grid]:
    """The rule's grid for `tol`, or the finest that fits; then wider and finer ones, for as long as they gain."""
    rule = SpacingRule(search.process, search.moments)
    aim = _least_error(search, rule, min(tol, COARSEST))
    if aim is None or not (search.goal.lenient or aim < 5 * tol):
        return
    plan, steps, least, idle = rule.plan(aim), [0.0] * len(free_axes(search.process)), math.inf, -1
    while True:
        yield plan.grid(search.system, search.moments)
        excess = search.last.excess(search.goal)
        idle, least = 0 if excess < 0.8 * least else idle + 1, min(least, excess)
        lacking = [x or idle > 0 for x in _lacking(search, tol)]
        # A near miss takes a short step, and so does a grid for which a long one does not fit.
        for stride in (0.4, 0.2) if excess < 2 and not idle else (1, 0.5, 0.25):
            longer = [step + stride * grows for step, grows in zip(steps, lacking, strict=True)]
            if search.fits((plan := rule.plan(aim, longer)).shape, plan.zeros) and idle < _IDLE_STEPS:
                steps = longer
                break
        else:
            search.stalled = idle >= _IDLE_STEPS
            return


def _widened(search: Search, grid: Grid) -> Grid:
    """The grid with as many times more points as fit, half for width and half for spacing, which keeps it exact."""
    sizes, factor = [grid.shape[k] for k in free_axes(search.process)], 1.0

    def shape(factor: float) -> tuple[int, ...]:
        return search.shape(int((n - 1) * factor) + 1 for n in sizes)

    while search.fits(shape(1.03 * factor)) and max(sizes) * factor < _MOST_POINTS:
        factor *= 1.03
    return grid._replace(shape=shape(factor), spans=grid.spans * factor**0.5)


def _finest_plan(search: Search, rule: SpacingRule, widest_span: float) -> Plan | None:
    """The rule's finest plan that fits, with its ends up to `widest_span` out so that their rows match two moments."""
    rounding = 1e-12 if search.process.dtype.itemsize > 4 else 1e-6
    if not (aim := _least_error(search, rule, rounding, widest_span)):
        return None
    plan, steps = rule.plan(aim, 0, widest_span), 0.1
    # The rule knows less of an axis that is not normal, so that takes what is left: an eighth of the error for a t law.
    while not rule.all_normal and max((larger := rule.plan(aim, steps)).shape) <= _MOST_POINTS:
        if not search.fits(larger.shape):
            break
        plan, steps = larger, steps + 0.1
    return plan


def _finest_grids(search: Search, first: Grid) -> Iterator[Grid]:
    """Grids that use all the states there are: the rule's, and in case those spoil two moments, a larger `first`."""
    rule, shape = SpacingRule(search.process, search.moments), None
    for plan in filter(None, (_finest_plan(search, rule, span) for span in _WIDEST_SPANS)):
        if plan.shape != shape:
            shape = plan.shape
            yield plan.grid(search.system, search.moments)
    if (wider := _widened(search, first)).shape != first.shape:
        yield wider


def fit(search: Search) -> Trial | None:
    """A small chain that meets the goal, or else the nearest one found. It is `None` if none worth building fits."""
    goal = search.goal
    if goal.distribution_tol:
        best = search.first_to_meet(goal, _for_distribution(search, goal.distribution_tol))
        if best or not goal.lenient:
            return best
    # Without a tolerance, a chain that is exact but for rounding ends the search.
    tol = goal.tol or (1e-10 if search.process.dtype.itemsize > 4 else 3e-5)
    best = _smallest(search, tol)
    if best is None or best.is_nan or goal.tol:
        return best

    # The states that are left go to the distribution, as long as two moments stay as good, or within 1e-6.
    allowed = max(best.error, tol, 1e-6)
    finer = search.first_to_meet(Goal(allowed), _finest_grids(search, best.grid))
    return search.measured(finer if finer and finer.error <= allowed else best, goal)
