"""The best tensor grid within a number of states.

Exact moments can cost a grid its shape: three points hold two moments of any AR(1), and no tails. So each proposal is
built and measured, and is judged by its distribution error plus twice its error in two moments. An exact grid
wins if it is nearly as good as the best. The proposals go from cheap to dear, and stop once one is good enough:

    _by_the_rule   The finest grids that the rule for a distribution error fits in the budget.
    _squeezed      The rule's coarse grids, with their points scaled to the budget, though rows may then fall short.
    _automatic     The grid that `maxent` would choose for an `n` that fills the budget.
    _exact         The smallest grid with the best two moments, grown to the budget.
    _polished      A descent from the best so far, which moves points between the axes and stretches them.

A VAR whose shocks are strongly correlated may do far better on a grid for each variable, which is tried last.
`sized`, at the end, is the entry point for every goal.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, product

import numpy as np

from jaxdisc.base import thresholds
from jaxdisc.methods.maxent.grid import TensorGrid, free_axes
from jaxdisc.methods.maxent.size import (
    COARSEST,
    Goal,
    Plan,
    Search,
    Shape,
    SpacingRule,
    Trial,
    automatic_grid,
    finest_aim,
    smallest,
    within_tolerance,
)
from jaxdisc.processes.by_variable import ByVariable, by_variable
from jaxdisc.processes.linear import is_rotatable
from jaxdisc.processes.markov import MarkovProcess
from jaxdisc.processes.var import VAR

# A budget is not spent on more points on an axis than this.
_MOST_POINTS = 401
# Rows this many standard deviations out hold too little mass to move two moments by 1e-6. The first is enough for
# nineteen VARs in twenty.
_WIDEST_SPANS = (5.1, 5.8)
# An exact grid is kept if its score is within this factor of the best.
_NEARLY = 1.25
# Below this score the rule's own grids are hard to beat, and above the second a dear search is worth its time.
_GOOD, _POOR = 0.01, 0.05
# The descent builds at most this many chains, and fewer if the cubes of their states would add up to more than this.
_MOST_MOVES, _WORK = 40, 3e10
# A grid for each variable is tried only if two shocks are correlated by more than this.
_STRONG_CORRELATION = 0.8
# Any tolerances will do, to have both errors measured.
_BOTH = Goal(tol=1, distribution_tol=1)


# --- Judging ---


def _score(trial: Trial) -> float:
    """What a budget minimizes. An error in the moments counts twice, since it adds up in a long-lived price."""
    return max(trial.distribution) + 2 * trial.error


def _is_exact(trial: Trial) -> bool:
    """Whether two moments hold, as far as the precision shows."""
    return trial.error <= (1e-6 if trial.built.chain.dtype.itemsize > 4 else 3e-5)


def _merit(trial: Trial) -> float:
    """The score, with the head start of an exact grid. A chain that is NaN comes first, so that its cause is named."""
    if trial.is_nan:
        return -1
    return (
        max(_score(trial) / _NEARLY - 1e-4, 0) + 1e-9 * _score(trial) if _is_exact(trial) else _score(trial)
    )


def _beats(trial: Trial, other: Trial) -> bool:
    """Whether a trial is better by more than a hair. In a tie the earlier one stays, which has spent the budget."""
    return _merit(trial) < 0.99 * _merit(other)


def _best(search: Search, proposals: Iterable[TensorGrid], so_far: Trial | None) -> Trial | None:
    """The best of the proposals and of a trial in hand. A good one ends the search, if it is exact or large."""
    for grid in proposals:
        trial = search.measured(search.built(grid), _BOTH)
        so_far = trial if so_far is None or _beats(trial, so_far) else so_far
        is_enough = _is_exact(so_far) or so_far.n_states > thresholds.HOST
        if so_far.is_nan or (is_enough and _score(so_far) < _GOOD):
            break
    return so_far


# --- Proposals ---


def _filled(search: Search, gaps: list[float], zeros: object = None) -> Shape | None:
    """The largest shape that fits, with about these ratios between the gaps of its free axes."""
    sizes = [search.moments + 1] * len(gaps)
    growing = set(range(len(gaps)))
    if not search.fits(search.shape(sizes), zeros):
        return None
    # Points go one at a time to the axis that is furthest behind its share.
    while growing:
        k = min(growing, key=lambda k: (round(sizes[k] / max(gaps[k], 1e-9), 6), k))
        sizes[k] += 1
        if (
            not gaps[k]
            or sizes[k] > max(_MOST_POINTS, gaps[k] + 1)
            or not search.fits(search.shape(sizes), zeros)
        ):
            sizes[k] -= 1
            growing.remove(k)
    return search.shape(sizes)


def _gaps(search: Search, shape: Shape) -> list[float]:
    """The number of gaps between the nodes of each free axis."""
    return [shape[k] - 1 for k in free_axes(search.process)]


def _stretches(new_gaps: list[float], old_gaps: list[float]) -> np.ndarray:
    """What each span is multiplied by. An axis gains or loses points partly in its width, and partly in its spacing."""
    return np.array([(new / old) ** 0.3 if old else 1 for new, old in zip(new_gaps, old_gaps, strict=True)])


def _finest_plan(search: Search, rule: SpacingRule, widest_span: float) -> Plan | None:
    """The rule's finest plan that fits, with its ends up to `widest_span` out so that their rows match two moments."""
    rounding = 1e-12 if search.process.dtype.itemsize > 4 else 1e-6
    aim = finest_aim(search, rule, rounding, widest_span)
    if not aim:
        return None
    plan = rule.plan(aim, 0, widest_span)
    if rule.all_normal:
        # What rounding to whole points has left goes to closer nodes, unless the error is at rounding already.
        return (
            plan
            if aim == rounding
            else plan._replace(shape=_filled(search, _gaps(search, plan.shape), plan.zeros) or plan.shape)
        )
    # The rule knows less of an axis that is not normal, so we refine the plan for as long as it fits. For a t law,
    # that leaves an eighth of the error.
    steps = 0.1
    while True:
        larger = rule.plan(aim, steps)
        if max(larger.shape) > _MOST_POINTS or not search.fits(larger.shape):
            return plan
        plan = larger
        steps += 0.1


def _by_the_rule(search: Search, rule: SpacingRule) -> Iterator[TensorGrid]:
    seen = []
    # A large chain takes long to build, so it starts with the span that is surest to be exact.
    is_large = (search.goal.max_states or 0) > thresholds.HOST
    for span in (*_WIDEST_SPANS[is_large:], 0):
        plan = _finest_plan(search, rule, span)
        if plan and (plan.shape, plan.spans) not in seen:
            seen.append((plan.shape, plan.spans))
            yield plan.grid(search.system, search.moments)


def _squeezed(search: Search, rule: SpacingRule) -> Iterator[TensorGrid]:
    for tol in (0.02, 0.1):
        plan = rule.plan(tol)
        shape = _filled(search, _gaps(search, plan.shape), plan.zeros)
        if shape is None:
            return
        spans = np.array(plan.spans) * _stretches(_gaps(search, shape), _gaps(search, plan.shape))
        yield plan._replace(shape=shape, spans=spans.tolist()).grid(search.system, search.moments)


def _automatic(search: Search) -> Iterator[TensorGrid]:
    shape = _filled(search, [1.0] * len(free_axes(search.process)))
    if shape and not any(axis.shockless for axis in search.process.axes):
        yield automatic_grid(search, tuple(shape[k] for k in free_axes(search.process)))


def _exact(search: Search) -> Iterator[TensorGrid]:
    found = smallest(search, 1e-10 if search.process.dtype.itemsize > 4 else 3e-5)
    if found is None:
        return
    grid = found.grid
    gaps = _gaps(search, grid.shape)
    shape = _filled(search, gaps, grid._zeros)
    if shape and shape != grid.shape:
        # Half of the growth that all axes share goes to their width, which keeps the grid exact.
        growth = min(
            (new / old for new, old in zip(_gaps(search, shape), gaps, strict=True) if old), default=1
        )
        yield grid._replace(shape=shape, spans=grid.spans * growth**0.5)
    yield grid


def _neighbour(search: Search, grid: TensorGrid, k: int, in_points: bool, factor: float) -> TensorGrid:
    """The grid with one free axis wider by a factor, or with a larger share of the points, which goes twice as far."""
    gaps = _gaps(search, grid.shape)
    stretches = np.ones(len(gaps))
    shape = grid.shape
    if in_points:
        wanted = [gap * factor**2 if j == k else gap for j, gap in enumerate(gaps)]
        shape = _filled(search, wanted, grid._zeros) or shape
        stretches = _stretches(_gaps(search, shape), gaps)
    else:
        stretches[k] = factor
    spans = np.asarray(grid.spans)
    return grid._replace(shape=shape, spans=(spans * stretches[:, None]).astype(spans.dtype))


def _polished(search: Search, best: Trial) -> Trial:
    """The trial after a descent, in which a move that gains is made again. A large chain affords few moves."""
    trials_left = min(_MOST_MOVES, int(_WORK / best.n_states**3))
    moves = list(product((True, False), range(len(free_axes(search.process))), (1.2, 1 / 1.2)))
    place = idle = 0
    while idle < len(moves) and trials_left:
        in_points, k, factor = moves[place % len(moves)]
        grid = _neighbour(search, best.grid, k, in_points, factor)
        found = best
        if not in_points or grid.shape != best.grid.shape:
            trials_left -= 1
            found = search.measured(search.built(grid), _BOTH)
        if not found.is_nan and _beats(found, best):
            best, idle = found, 0
        else:
            place, idle = place + 1, idle + 1
    return best


# --- The search ---


def _cheaply(search: Search, best: Trial | None = None) -> Trial | None:
    """The best of the grids that come from the rule, which need no search of their own."""
    rule = SpacingRule(search.process, search.moments)
    best = _best(search, _by_the_rule(search, rule), best)
    if best is None or _merit(best) > _GOOD:
        best = _best(search, _squeezed(search, rule), best)
    return best


def _with_budget(search: Search, max_states: int, process: MarkovProcess) -> Search:
    """A search with the same options, for another budget or process."""
    return Search(process, Goal(max_states=max_states), search.options, search.floor, search.mesh)


def _has_correlated_shocks(process: MarkovProcess) -> bool:
    """Whether it is a VAR with one lag that has two strongly correlated shocks."""
    if not (isinstance(process, VAR) and is_rotatable(process)) or process._lag_columns:
        return False
    cov = np.asarray(process.cov)
    return bool(
        (np.triu(cov, 1) ** 2 > _STRONG_CORRELATION**2 * np.outer(cov.diagonal(), cov.diagonal())).any()
    )


def _within_budget(search: Search, best: Trial | None = None) -> Trial | None:
    """The best chain found within the goal's states, or `None` if not even the smallest grid fits."""
    process, budget = search.process, search.goal.max_states or 0
    best = _cheaply(search, best)
    # The searches below build many chains, and a grid for each variable makes every one of them a dense matrix.
    affordable = budget <= (thresholds.DENSE // 5 if isinstance(process, ByVariable) else thresholds.DENSE)
    if best is None or (affordable and not best.is_nan and not (_is_exact(best) and _score(best) < _GOOD)):
        best = _best(search, chain(_automatic(search), _exact(search)), best)
    if best is None or _merit(best) < _POOR:
        return best
    best = _polished(search, best)
    if _merit(best) > 2 * _POOR and _has_correlated_shocks(process):
        other = _with_budget(search, min(budget, thresholds.DENSE), by_variable(process))
        rival = _within_budget(other)
        # It is a dense matrix with no rotation, so it has to be clearly better.
        if rival and not rival.is_nan and _NEARLY * _merit(rival) < _merit(best):
            return rival._replace(process=other.process)
    return best


def _loosely(search: Search, best: Trial) -> Trial:
    """A smaller chain for a distribution error that is looser than the rule goes, by bisecting the budget."""
    low, high = (
        math.prod(search.shape([search.moments + 1] * len(free_axes(search.process)))) - 1,
        best.n_states,
    )
    while high > 1.15 * low + 1:
        budget = max(round(math.sqrt(low * high)), low + 1)
        found = _cheaply(_with_budget(search, budget, search.process))
        # Two moments may be no further off than the distribution is.
        if found and found.excess(search.goal) <= 1 and found.error <= (search.goal.distribution_tol or 0):
            best, high = found, found.n_states
        else:
            low = budget
    return best


def sized(search: Search) -> Trial | None:
    """The chain for any goal, or else the nearest one found. It is `None` if none worth building fits."""
    goal = search.goal
    if not (goal.tol or goal.distribution_tol):
        return _within_budget(search)
    best = within_tolerance(search)
    is_met = best is not None and best.excess(goal) <= 1
    if best and is_met and (goal.distribution_tol or 0) > COARSEST:
        return _loosely(search, best)
    if goal.lenient and (best is None or (not best.is_nan and max(best.distribution) > _GOOD)):
        return _within_budget(search, best and search.measured(best, _BOTH))
    return best
