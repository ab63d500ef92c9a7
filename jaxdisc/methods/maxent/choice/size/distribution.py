"""Size a grid for the whole distribution: for a stated distribution error, or the least one within a number of states.

The rule in `propose/spacing.py` proposes each grid, and the chain that it gives is measured.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxdisc.methods.distribution_error import tested_columns
from jaxdisc.methods.maxent.choice.goal import Search, Trial
from jaxdisc.methods.maxent.choice.propose.spacing import COARSEST, Plan, SpacingRule
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.nodes.spec import free_axes
from jaxdisc.methods.maxent.reference import distribution_errors
from jaxdisc.processes.linear import LinearProcess

# A search gives up after this many larger grids in a row have not cut the error by a fifth.
_IDLE_STEPS = 2
# A budget is not spent on more points on an axis than this.
_MOST_POINTS = 401
# Rows this many standard deviations out hold too little mass to move two moments by 1e-6, the first as a rule.
_WIDEST_SPANS = (5.1, 5.8)


class Measured(NamedTuple):
    """A grid with its chain, and that chain's distribution error in each direction."""

    tried: Trial
    errors: list[float]

    @property
    def error(self) -> float:
        return max(self.errors)


def measured(run: Search, tried: Trial) -> Measured:
    """Measure a chain's distribution error. It is infinite if the stationary law is not unique."""
    chain = tried.built.chain
    if not (law := chain._stationary()).unique:
        return Measured(tried, [math.inf])
    errors = distribution_errors(chain, law.law, run.process).tolist()
    return Measured(tried, [math.inf if math.isnan(x) else x for x in errors])


def _finest(
    run: Search, rule: SpacingRule, least: float, widest_span: float = 0.0
) -> tuple[Plan, float] | None:
    """The finest plan that fits, for a distribution error of at least `least`, and that error."""
    low, high, found = math.log(least), math.log(10 if rule.has_lotteries else COARSEST), None
    for level in (low, high, *[math.nan] * 12):
        level = (low + high) / 2 if math.isnan(level) else level
        if run.fits((plan := rule.plan(math.exp(level), 0, widest_span)).shape, rule.parents(plan)):
            high, found = level, (plan, math.exp(level))
        else:
            low = level
        if low >= high:
            break
    return found


def _lacking(run: Search, found: Measured, tol: float) -> list[bool]:
    """Which free axes need more points. If the axes mix the variables, as a VAR's do, all are taken to."""
    axes, columns = free_axes(run.process), tested_columns(run.process, len(run.process.axes))
    if isinstance(run.process, LinearProcess) or len(found.errors) < len(columns):
        return [True] * len(axes)
    lacking = [found.errors[columns.index(k)] > tol for k in axes]
    return lacking if any(lacking) else [True] * len(axes)


def to_tolerance(run: Search) -> Measured | None:
    """The first chain that reaches the goal, or else the best. It is `None` if none worth trying fits."""
    tol, rule = run.goal.distribution_tol or 0.0, SpacingRule(run.process, run.options.moments)
    if (start := _finest(run, rule, min(tol, COARSEST))) is None or not (
        run.goal.lenient or start[1] < 5 * tol
    ):
        return None
    (plan, level), steps, idle = start, [0.0] * len(free_axes(run.process)), 0
    best: tuple[float, Measured] | None = None
    while True:
        found = measured(run, run.tried(rule.grid(plan), moments=run.goal.tol is not None))
        excess = max(found.error / tol, found.tried.error / run.goal.tol if run.goal.tol else 0)
        idle = 0 if best is None or excess < 0.8 * best[0] else idle + 1
        best = best if best and best[0] <= excess else (excess, found)
        if excess <= 1 or idle > _IDLE_STEPS:
            return best[1]
        lacking = [x or idle > 0 for x in _lacking(run, found, tol)]
        for stride in (0.4, 0.2) if excess < 2 and not idle else (1, 0.5, 0.25):
            longer = [step + stride * grows for step, grows in zip(steps, lacking, strict=True)]
            if run.fits((larger := rule.plan(level, longer)).shape, rule.parents(larger)):
                plan, steps = larger, longer
                break
        else:
            return best[1]


def _widened(run: Search, grid: Grid) -> Grid:
    """The grid with as many times more points as fit, half for width and half for spacing, which keeps it exact."""
    sizes, factor = [grid.shape[k] for k in free_axes(run.process)], 1.0

    def shape(factor: float) -> tuple[int, ...]:
        return run.shape(int((n - 1) * factor) + 1 for n in sizes)

    while run.fits(shape(1.03 * factor)) and max(sizes) * factor < _MOST_POINTS:
        factor *= 1.03
    return grid._replace(shape=shape(factor), spans=grid.spans * factor**0.5)


def _finer_grids(run: Search, first: Grid) -> Iterator[Grid]:
    """Grids that use the states there are. Each gives more of them to two moments than the one before."""
    rule, shapes = SpacingRule(run.process, run.options.moments), set()
    for widest_span in _WIDEST_SPANS:
        if finest := _finest(run, rule, 1e-12 if run.process.dtype.itemsize > 4 else 1e-6, widest_span):
            (plan, level), steps = finest, 0.1
            # The rule knows less of an axis that is not normal, so that takes what is left.
            while (
                not all(plan.spans)
                and run.fits((larger := rule.plan(level, steps)).shape)
                and max(larger.shape) <= _MOST_POINTS
            ):
                plan, steps = larger, steps + 0.1
            if plan.shape not in shapes:
                shapes.add(plan.shape)
                yield rule.grid(plan)
    if not first.oblique and (wider := _widened(run, first)).shape != first.shape:
        yield wider


def within_budget(run: Search, first: Trial) -> Trial:
    """The least distribution error within the limits, with two moments as good as `first` has, or within 1e-6."""
    allowed = max(first.error, run.enough, 1e-6)
    finer = next((x for x in map(run.tried, _finer_grids(run, first.grid)) if x.error <= allowed), None)
    if finer is None or finer.built.chain.n_states > 2 * first.built.chain.n_states:
        return finer or first
    return min(measured(run, finer), measured(run, first), key=lambda x: x.error).tried
