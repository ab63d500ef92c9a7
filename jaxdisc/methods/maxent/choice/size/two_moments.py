"""Size a grid for a stated error in two moments, trying the fewest states first.

A VAR's proposals come from the estimate in closed form. Any other process has none, and grows one axis at a time.
"""

import math
from collections.abc import Iterator

from jaxdisc.base import thresholds
from jaxdisc.methods.maxent.choice.automatic import choose
from jaxdisc.methods.maxent.choice.propose.spacing import SpacingRule
from jaxdisc.methods.maxent.choice.size.planner import Planner
from jaxdisc.methods.maxent.choice.size.search import Goal, Search, Shape, Trial
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.nodes.spec import free_axes
from jaxdisc.processes.linear import is_rotatable

# A search gives up after this many larger grids in a row have not cut the error by a tenth.
_IDLE_STEPS = 4
# The safety margins that the estimate is given in turn, as in `shapes.smallest`.
_MARGINS = (0, 0.1, 0.3, 0.7, 1.5, 2.5, 4.0)
# An exact grid with up to this many states is taken without looking for a smaller, inexact one.
_SMALL = 100


def smallest(search: Search, tol: float) -> Trial | None:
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


def _for_var(search: Search, tol: float) -> Iterator[Grid]:
    """A VAR's proposals, in four steps. Each is reached only if all before it have missed `tol`."""
    planner = Planner(search)
    # 1. A small exact grid. Most VARs have one, and then the estimate is never compiled.
    yield from planner.exact(_SMALL)

    # 2. An exact grid that is no larger than the inexact one which the estimate calls for. That can save a tenth.
    plan = planner.reaching(tol)
    yield from planner.exact(plan.n_states - 1 if plan else math.inf, plan)

    # 3. That inexact grid, with a wider margin each time that the estimate proves too low.
    for margin in _MARGINS:
        plan = planner.reaching(tol, margin) if margin else plan
        if not plan or not planner.fits(plan):
            break
        yield plan.grid(search.system, search.moments)
    else:
        return

    # 4. Nothing that meets the goal fits, so the best that does. A small one is refined by trial chains.
    plan = planner.best_fitting(tol)
    if plan and plan.error > 5 * (search.goal.tol or math.inf) and plan.n_states > thresholds.DENSE:
        search.unbuilt = plan
        return
    if plan:
        yield plan.grid(search.system, search.moments)
    shape = plan.shape if plan else search.shape([search.moments + 1] * search.system.size)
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
    while idle < (1 if singular else _IDLE_STEPS) + 3 * (least > 0.03):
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
