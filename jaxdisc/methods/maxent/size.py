"""The number of points on each axis, for a tolerance or a budget of states.

One loop builds and measures the chain of each proposed grid, until one meets the goal. For the distribution error the
proposals come from the rule in `spacing.py`. For two moments, a VAR's come from a rule that the estimate in
`score.py` judges, and any other process grows one axis at a time. The input is concrete, so this is plain Python.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdisc.base import loops, thresholds
from jaxdisc.base.limits import limits
from jaxdisc.base.programs import on_host, program
from jaxdisc.base.tree import in_numpy
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.chain.tabulate import chain_bytes
from jaxdisc.grids.spans import NORMAL_SPACING
from jaxdisc.methods import measure
from jaxdisc.methods.distribution_error import tested_columns
from jaxdisc.methods.maxent import score
from jaxdisc.methods.maxent.build import INVALID, Built, Request, SolverOptions, build
from jaxdisc.methods.maxent.choose import choose, scan_spans
from jaxdisc.methods.maxent.grid import Grid, free_axes, kept_triangular
from jaxdisc.methods.maxent.reference import distribution_errors, true_moments
from jaxdisc.methods.maxent.schur import schur_bases
from jaxdisc.methods.maxent.spacing import COARSEST, Plan, SpacingRule
from jaxdisc.methods.sizes import axis_sizes
from jaxdisc.processes.joint import JointProcess
from jaxdisc.processes.linear import LinearProcess, is_rotatable, prepared
from jaxdisc.processes.markov import MarkovProcess, Population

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
        halves = score.widened(axes, np.minimum(score.NARROWEST * axes.std, widest), widest)
        off = np.minimum((1 - abs(axes.own)) * halves + axes.pulls(halves), math.sqrt(variance))
        spacing = 0.99 * (off + variance / off)
    return np.maximum(np.ceil(2 * halves / spacing / stretch) + 1, moments + 1), halves


def _plans(search: Search, stretches: Iterable[float], system: Any, bases: Any) -> list[Plan]:
    """The rule's grids for a VAR, each with its estimated error, from the fewest states to the most."""
    axes, moments, plans = (
        score.Dynamics.of(system, True).rotated(bases.rotations[:, None]),
        search.moments,
        [],
    )
    clearance = 0.95 * max(moments - 2, 0) * math.sqrt(axes.variances[1])
    for stretch in stretches:
        sizes, halves = _sized_by_rule(axes, max(moments, 2), stretch)
        errors, spans = score.estimate(axes, sizes, int(sizes.max()), halves, clearance), halves / axes.std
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
        return kept_triangular(search.system, grid) if least < score.INEXACT else None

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
