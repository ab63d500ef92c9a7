"""Size a grid for an error in two moments, or for the least such error within a number of states.

A VAR's shapes come from the estimate in closed form. Any other process grows one axis at a time. Either way a grid is
accepted only on the measured error of its own chain.
"""

import math
from collections.abc import Iterator

from jaxdisc.base import thresholds
from jaxdisc.methods.maxent.choice import automatic
from jaxdisc.methods.maxent.choice.goal import Search, Shape, Trial
from jaxdisc.methods.maxent.choice.propose.planner import Planner
from jaxdisc.methods.maxent.choice.propose.spacing import SpacingRule
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.processes.linear import is_rotatable

# The estimate for a VAR has to come in this far under the tolerance.
_SAFETY = 0.8
# A search gives up after this many larger grids in a row have not cut the error by a tenth.
_IDLE_STEPS = 4
# The safety margins that the estimate is given in turn, as in `shapes.smallest`.
_MARGINS = (0.1, 0.3, 0.7, 1.5, 2.5, 4.0, 4.0)
# An exact grid with up to this many states is taken without looking for a smaller, inexact one.
_SMALL = 100


def _grown(n: int, far: bool) -> int:
    """A larger number, by more if the goal is far. It is odd, which keeps a node at the center."""
    return max(int((1.8 if far else 1.4) * n) | 1, n + 1 | 1)


def _by_trial(run: Search) -> None:
    """Grow whichever axis gains most per state until the goal is met, then take back half of the last step."""
    moments, share = run.options.moments, 1.0

    def error_of(sizes: Shape) -> float:
        return run.attempt(automatic.choose(run.process, run.shape(sizes), moments, share).grid)

    def squeezed(sizes: Shape, keep: int = -1) -> Shape:
        """The sizes, with fewer points on the axes that have no shock if they do not fit otherwise."""
        while not run.fits(run.shape(sizes)) and (
            spare := [k for k in lotteries if sizes[k] > moments + 1 and k != keep]
        ):
            k = max(spare, key=lambda k: sizes[k] / wanted[k])
            sizes = (*sizes[:k], int(0.98 * sizes[k]), *sizes[k + 1 :])
        return sizes

    def steps(sizes: Shape, far: bool) -> Iterator[Shape]:
        for k, n in enumerate(sizes):
            options = (squeezed(sizes[:k] + (x,) + sizes[k + 1 :], k) for x in range(_grown(n, far), n, -1))
            if (k not in lotteries or run.goal.tol) and (
                larger := next((x for x in options if run.fits(run.shape(x))), None)
            ):
                yield larger

    free = [axis for axis in run.process.axes if axis.free]
    lotteries = [k for k, axis in enumerate(free) if axis.shockless]
    wanted = (
        SpacingRule(run.process, moments).lottery_points(max(run.enough, 1e-6))
        if lotteries
        else [0] * len(free)
    )
    sizes = before = squeezed(tuple(max(x, moments + 1) for x in wanted))
    if not run.fits(run.shape(sizes)):
        return
    least = error = error_of(sizes)
    idle = 0
    while (
        error > run.enough
        and idle < (1 if lotteries else _IDLE_STEPS) + (least > 0.03) * 3
        and (options := list(steps(sizes, error > 10 * run.enough)))
    ):
        errors = {x: error_of(x) for x in options}
        # Where no axis gains by itself, they all grow.
        choice = min(options, key=errors.__getitem__)
        together = tuple(map(max, sizes, *options))
        if errors[choice] > 0.9 * error and together not in errors and run.fits(run.shape(together)):
            choice, errors[together] = together, error_of(together)
        before, sizes, error = sizes, choice, errors[choice]
        idle, least = (0, error) if error < 0.9 * least else (idle + 1, least)
    between = tuple((a + b) // 2 for a, b in zip(before, sizes, strict=True))
    if error <= run.enough and between not in (before, sizes):
        error_of(between)


def _var_grids(run: Search) -> Iterator[Grid | None]:
    """Grids for a VAR, from the fewest states to the most. A step that finds none gives `None`."""
    planner, target = Planner(run), _SAFETY * run.enough
    # 1. A small exact grid. Most VARs have one, and then the estimate is never compiled.
    yield planner.small_exact(planner.equal(range(3, 11), _SMALL))

    # 2. An exact grid that is no larger than the inexact one which the estimate calls for.
    proposal = planner.reaching(target)
    rival = math.prod(proposal.shape) if proposal else math.inf
    shapes = planner.equal(range(3, 25), rival - 1) + ([proposal.shape] if proposal and proposal.fits else [])
    yield planner.small_exact(shapes if planner.moments == 2 else [])

    # 3. That inexact grid, with wider margins each time that the estimate proves too low.
    for margin in _MARGINS:
        if not (proposal and proposal.fits):
            break
        yield proposal.grid()
        proposal = planner.reaching(target, margin)
    else:
        return

    # 4. Nothing that reaches the goal fits, so the best that does. It is not built if it is large and far off.
    proposal, fewest = planner.best_fitting(), run.shape([run.options.moments + 1] * planner.system.size)
    if (
        proposal
        and proposal.error > 5 * (run.goal.tol or math.inf)
        and math.prod(proposal.shape) > thresholds.DENSE
    ):
        run.estimate = proposal.error, math.prod(proposal.shape)
        return
    yield proposal and proposal.grid()
    if (run.goal.max_states or math.inf) <= thresholds.DENSE and run.fits(fewest):
        shape = planner.filled(
            *((proposal.shape, proposal.each) if proposal else (fewest, [1] * len(fewest)))
        )
        yield automatic.choose(run.process, shape, run.options.moments, 1.0).grid


def best_chain(run: Search) -> Trial | None:
    """The smallest chain found that has two moments to `run.enough`, or else the most accurate one that fits."""
    if not is_rotatable(run.process):
        _by_trial(run)
        return run.best
    for grid in filter(None, _var_grids(run)):
        if run.attempt(grid) <= run.enough:
            break
    return run.best
