"""Which proposals serve which goal."""

from jaxdisc.methods.maxent.choice.size import distribution, two_moments
from jaxdisc.methods.maxent.choice.size.search import Goal, Search, Trial


def fit(search: Search) -> Trial | None:
    """A small chain that meets the goal, or else the nearest one found. It is `None` if none worth building fits."""
    goal = search.goal
    if goal.distribution_tol:
        best = search.first_to_meet(goal, distribution.proposals(search, goal.distribution_tol))
        if best or not goal.lenient:
            return best
    # Without a tolerance, a chain that is exact but for rounding ends the search.
    tol = goal.tol or (1e-10 if search.process.dtype.itemsize > 4 else 3e-5)
    best = two_moments.smallest(search, tol)
    if best is None or best.is_nan or goal.tol:
        return best

    # The states that are left go to the distribution, as long as two moments stay as good, or within 1e-6.
    allowed = max(best.error, tol, 1e-6)
    finer = search.first_to_meet(Goal(allowed), distribution.finest_grids(search, best.grid))
    return search.measured(finer if finer and finer.error <= allowed else best, goal)
