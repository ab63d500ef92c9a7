"""Choose the points on each axis for a stated accuracy, or for a number of states.

Candidates are proposed, smallest first, and each is judged by the error of the very chain that it gives.
"""

import math
from collections.abc import Iterator
from typing import Any

from jaxdisc.base import thresholds
from jaxdisc.base.errors import MomentWarning, warn
from jaxdisc.methods.maxent.choice import automatic, whole_law
from jaxdisc.methods.maxent.choice.goal import Goal, Search, Shape, Tried
from jaxdisc.methods.maxent.choice.planner import Planner, Proposal
from jaxdisc.methods.maxent.choice.resolution import Rule
from jaxdisc.methods.maxent.placer import Aims
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import MarkovProcess

# The estimate for a VAR has to come in this far under the tolerance.
_SAFETY = 0.8
# A search gives up after this many larger grids in a row have not cut the error by a tenth.
_IDLE_STEPS = 4
# How much more cautious the estimate gets each time that a VAR's grid turns out worse than it said.
_CAUTIONS = (0.1, 0.3, 0.7, 1.5, 2.5, 4.0, 4.0)
# An exact grid with up to this many states is taken without looking for a smaller, inexact one.
_SMALL = 100


def _grown(n: int, far: bool) -> int:
    """A larger number, by more if the goal is far. It is odd, which keeps a node at the center."""
    return max(int((1.8 if far else 1.4) * n) | 1, n + 1 | 1)


def _by_trial(run: Search) -> Tried:
    """Grow whichever axis gains most per state until the goal is met, then take back half of the last step."""
    moments, share = run.aims.moments, 1.0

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
        Rule(run.process, moments).lottery_points(max(run.enough, 1e-6)) if lotteries else [0] * len(free)
    )
    sizes = before = squeezed(tuple(max(x, moments + 1) for x in wanted))
    if not run.fits(run.shape(sizes)):
        return run.result()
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
    return run.result()


def _by_estimate(run: Search) -> Tried:
    planner, target = Planner(run), _SAFETY * run.enough
    if (grid := planner.small_exact(planner.equal(range(3, 11), _SMALL))) and run.attempt(grid) <= run.enough:
        return run.result()
    proposal = planner.reaching(target)
    rival = math.prod(proposal.shape) if proposal else math.inf
    options = planner.equal(range(3, 25), rival - 1) + (
        [proposal.shape] if proposal and proposal.fits else []
    )
    grid = planner.small_exact(options if planner.moments == 2 else [])
    # Turning the basis too is slow to compile, so it is tried only where the usual 9 points would be a gain.
    usual = planner.equal([9], min(math.prod(grid.shape) if grid else rival, thresholds.ANY_ROTATION) - 1)
    if (grid := planner.small_exact(usual, turning=True) or grid) and run.attempt(grid) <= run.enough:
        return run.result()
    for caution in _CAUTIONS:
        if not (proposal and proposal.fits):
            break
        if run.attempt(proposal.grid()) <= run.enough:
            return run.result()
        planner.caution = caution
        proposal = planner.reaching(target)
    if proposal and proposal.fits:
        return run.result()

    planner.caution = 0.0
    proposal, most = planner.best_fitting(), run.goal.max_states or math.inf
    if (
        proposal
        and run.goal.tol
        and proposal.error > 5 * run.goal.tol
        and math.prod(proposal.shape) > thresholds.DENSE
    ):
        return run.result((proposal.error, math.prod(proposal.shape)))
    if proposal and run.attempt(proposal.grid()) <= run.enough:
        return run.result()
    fewest = run.shape([run.aims.moments + 1] * planner.system.size)
    if most <= thresholds.DENSE and run.fits(fewest):
        start = proposal or Proposal(fewest, math.inf, [1] * planner.system.size, True, NotImplemented)
        run.attempt(automatic.choose(run.process, planner.filled(start), run.aims.moments, 1.0).grid)
    return run.result()


def _two_moments(run: Search) -> Tried:
    return _by_estimate(run) if is_rotatable(run.process) else _by_trial(run)


def _missed(run: Search, found: whole_law.Measured | None) -> str:
    """What a search for a distribution error has to say if it fails."""
    goal = run.goal
    if found is None:
        needed = Rule(run.process, run.aims.moments).plan(goal.distribution_tol or 0).n_states
        wanted = f"distribution_tol={goal.distribution_tol:g}"
        return f"{wanted} needs about {needed:,} states, past {run.limit}: raise either."
    states = found.tried.built.chain.n_states
    if goal.lenient:
        return (
            f"The chain's distribution error is {found.error:.2g}, the least found within {goal.max_states:,} states, "
            f"and not {goal.distribution_tol:g}. To allow more, call jd.maxent(process, distribution_tol="
            f"{goal.distribution_tol:g}); to see whether it matters, use jd.refine.{run.process.grid_advice}"
        )
    both = f" and tol={goal.tol:g} were" if goal.tol else " was"
    wider = ", or use float64" * (run.process.dtype.itemsize == 4 and found.error < 1e-4)
    return (
        f"distribution_tol={goal.distribution_tol:g}{both} not reached within {run.limit}: the least "
        "distribution error "
        f"found is {found.error:.2g}, with {states:,} states. Raise the tolerance or the limit{wider}."
        + run.process.grid_advice
    )


def fit(process: MarkovProcess, goal: Goal, aims: Aims, floor: Any = None, mesh: Any = None) -> Tried:
    """A small chain that reaches the goal's errors, or without any, the best found within its states."""
    run = Search(process, goal, aims, floor, mesh)
    if goal.distribution_tol is None:
        return _two_moments(run) if goal.tol else whole_law.spend(run, _two_moments(run))
    found = whole_law.to_tolerance(run)
    if found is None and goal.lenient:
        found = whole_law.measured(run, whole_law.spend(run, _two_moments(run)))
    if found is None or found.error > goal.distribution_tol or found.tried.error > (goal.tol or math.inf):
        if found is None or not goal.lenient:
            raise ValueError(_missed(run, found))
        warn(_missed(run, found), MomentWarning)
    return found.tried
