"""Size a grid for a goal, and put a miss into words. Nothing here warns or raises for one: the public call does."""

import math
from typing import NamedTuple

from jaxdisc.methods.maxent.choice.goal import Search, Trial
from jaxdisc.methods.maxent.choice.propose.spacing import SpacingRule
from jaxdisc.methods.maxent.choice.size import distribution, two_moments


class Sized(NamedTuple):
    """The best chain found, if any fits, and how it misses the goal, if it does."""

    best: Trial | None
    miss: str | None = None


def fit(run: Search) -> Sized:
    """A small chain that reaches the goal's errors, or without any, the best found within its states."""
    goal = run.goal
    if goal.distribution_tol and (found := distribution.to_tolerance(run)):
        return _judged(run, found)
    if goal.distribution_tol and not goal.lenient:
        needed = SpacingRule(run.process, run.options.moments).plan(goal.distribution_tol).n_states
        wanted = f"distribution_tol={goal.distribution_tol:g}"
        return Sized(None, f"{wanted} needs about {needed:,} states, past {run.limit}: raise either.")
    best = two_moments.best_chain(run)
    if best is None or goal.tol:
        return Sized(best, None if best and best.error <= run.enough else _missed_moments(run))
    best = distribution.within_budget(run, best)
    return _judged(run, distribution.measured(run, best)) if goal.lenient else Sized(best)


def _missed_moments(run: Search) -> str:
    if not (known := run.estimate or (run.best and (run.best.error, run.best.built.chain.n_states))):
        least = math.prod(run.shape([run.options.moments + 1] * sum(x.free for x in run.process.axes)))
        return f"No grid was found within {run.limit}, and the smallest has {least:,} states: raise it."
    error, states = known
    wider = "use float64, " if run.process.dtype.itemsize == 4 and error < 1e-2 else ""
    return (
        f"tol={run.goal.tol:g} was not reached within {run.limit}: the least error found is "
        f"{'about ' * bool(run.estimate)}{error:.2g}, with {states:,} states. Raise tol or the limit, {wider}or pass "
        f"max_states={states} alone.{run.process.grid_advice}"
    )


def _judged(run: Search, found: distribution.Measured) -> Sized:
    """The status of a search for a distribution error."""
    goal, advice = run.goal, run.process.grid_advice
    if found.error <= (goal.distribution_tol or 0) and found.tried.error <= (goal.tol or math.inf):
        return Sized(found.tried)
    if goal.lenient:
        miss = (
            f"The chain's distribution error is {found.error:.2g}, the least found within {goal.max_states:,} states, "
            f"and not {goal.distribution_tol:g}. To allow more, call jd.maxent(process, distribution_tol="
            f"{goal.distribution_tol:g}); to see whether it matters, use jd.refine."
        )
    else:
        both = f" and tol={goal.tol:g} were" if goal.tol else " was"
        wider = ", or use float64" * (run.process.dtype.itemsize == 4 and found.error < 1e-4)
        miss = (
            f"distribution_tol={goal.distribution_tol:g}{both} not reached within {run.limit}: the least distribution "
            f"error found is {found.error:.2g}, with {found.tried.built.chain.n_states:,} states. Raise the tolerance "
            f"or the limit{wider}."
        )
    return Sized(found.tried, miss + advice)
