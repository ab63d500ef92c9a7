"""Proposals for a stated distribution error, and for the least one within a number of states."""

import math
from collections.abc import Iterator

from jaxdisc.methods.distribution_error import tested_columns
from jaxdisc.methods.maxent.choice.propose.plan import Plan
from jaxdisc.methods.maxent.choice.propose.spacing import COARSEST, SpacingRule
from jaxdisc.methods.maxent.choice.size.search import Search
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.nodes.spec import free_axes
from jaxdisc.processes.linear import LinearProcess

# A search gives up after this many larger grids in a row have not cut the error by a fifth.
_IDLE_STEPS = 3
# A budget is not spent on more points on an axis than this.
_MOST_POINTS = 401
# Rows this many standard deviations out hold too little mass to move two moments by 1e-6. The first is enough for
# nineteen VARs in twenty.
_WIDEST_SPANS = (5.1, 5.8)


def _least_error(search: Search, rule: SpacingRule, least: float, widest_span: float = 0.0) -> float | None:
    """The smallest distribution error from `least` up whose plan fits, by bisection in its log."""

    def fits(error: float) -> bool:
        plan = rule.plan(error, 0, widest_span)
        return search.fits(plan.shape, plan.zeros)

    low, high = least, 10 if any(x.shockless for x in search.process.axes) else COARSEST
    if fits(low) or not fits(high):
        return low if fits(low) else None
    for _ in range(12):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if fits(middle) else (middle, high)
    return high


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


def proposals(search: Search, tol: float) -> Iterator[Grid]:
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
    while not all(plan.spans) and max((larger := rule.plan(aim, steps)).shape) <= _MOST_POINTS:
        if not search.fits(larger.shape):
            break
        plan, steps = larger, steps + 0.1
    return plan


def finest_grids(search: Search, first: Grid) -> Iterator[Grid]:
    """Grids that use all the states there are: the rule's, and in case those spoil two moments, a larger `first`."""
    rule, shape = SpacingRule(search.process, search.moments), None
    for plan in filter(None, (_finest_plan(search, rule, span) for span in _WIDEST_SPANS)):
        if plan.shape != shape:
            shape = plan.shape
            yield plan.grid(search.system, search.moments)
    if not first.oblique and (wider := _widened(search, first)).shape != first.shape:
        yield wider
