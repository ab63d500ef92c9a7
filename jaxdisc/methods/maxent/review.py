"""What `maxent` says about a chain that falls short: by how much, and what would mend it.

Each public function returns a message, or `None` if there is nothing to say, and `api.py` warns or raises with it. The
sections review a chain of a given size, a chain from a budget of states, and a search that missed its goal.

Every error that these messages state is measured on the chain itself, under its stationary law. Where that would take
too long, or the law is in doubt, they state none.
"""

import math

import jax
import numpy as np

from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import is_collecting
from jaxdisc.base.limits import format_bytes, limits
from jaxdisc.base.linalg import by_precision, epsilon
from jaxdisc.chain.chain import Chain
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.methods.maxent.build import Built, short_rows_weighed
from jaxdisc.methods.maxent.grid import GridSpec, TensorGrid
from jaxdisc.methods.maxent.size import Goal, Plan, Search, SpacingRule, Trial
from jaxdisc.methods.maxent.truth import distribution_errors, true_moments
from jaxdisc.processes.by_variable import ByVariable
from jaxdisc.processes.linear import LinearProcess, is_gaussian, prepared
from jaxdisc.processes.markov import MarkovProcess

# A missed higher moment matters above this stationary mass.
_MASS_THAT_MATTERS = 0.01
# A smaller error than this is no reason to doubt a calibration.
_MOVES_ESTIMATES = 1e-3
# The most states whose stationary law is found for the sake of a warning.
_MOST_MEASURED = 1_000_000
# An automatic grid with this many points on each axis should reach this many standard deviations of each variable.
_ENOUGH_POINTS = 5
_LEAST_REACH = 2.0
# Under changing volatility it should reach further, but a span of this many is not questioned.
_FAR_ENOUGH = 4.0


def _errors(chain: Chain, process: MarkovProcess) -> list[float] | None:
    """`measure.errors` and then the mass on short rows, or `None` if they cannot be had."""
    if chain.n_states > _MOST_MEASURED:
        return None
    stationary = chain._stationary()
    if not (stationary.unique and stationary.trusted):
        return None
    found = measure.measure(chain, stationary.law, process)
    errors = measure.errors(true_moments(process), found.moments, found.conditional).tolist()
    return [*errors, found.short_mass.item()]


def _grid_argument(process: MarkovProcess) -> str:
    """The argument that a suggested call needs in order to keep a product grid."""
    return ", grid='product'" if isinstance(process, ByVariable) else ""


# --- Short rows and narrow grids ---


def short_rows(built: Built, process: MarkovProcess, grid: GridSpec) -> str | None:
    """What a chain's short rows cost, if that matters."""
    chain = built.chain
    allowed = by_precision(chain.factors[0], _MOVES_ESTIMATES if is_collecting() else 1e-6, 1e-3)
    if _clearly_harmless(built, process, grid, allowed):
        return None
    n_short = (jax.device_get(chain.matched) < chain.moments).sum()
    rows = f"{n_short:,} of {chain.n_states:,} rows cannot match {chain.moments} conditional moments"
    errors = _errors(chain, process)
    if errors is None:
        return (
            f"{rows}. What that costs has not been measured, and may be large: see jd.accuracy(chain, process). "
            f"To mend it, use more points, or leave out n and grid.{process.grid_advice}"
        )
    error, _, mean, variance, mass = errors
    if math.isnan(error):
        # The process has no variance to be measured against.
        message = f"{rows}, and hold {100 * mass:.3g}% of the mass. To mend it, use more points.{process.grid_advice}"
        return message if mass > _MASS_THAT_MATTERS else None
    # With true conditional moments, what is left is the nature of a nonlinear process, or rounding.
    rows_are_to_blame = max(mean, variance) > error / 1000 or isinstance(process, LinearProcess)
    is_off = error > allowed and rows_are_to_blame
    misses_higher_moments = chain.moments > 2 and mass > _MASS_THAT_MATTERS
    if not is_off and not misses_higher_moments:
        return None
    remedy = _remedy(chain, process, error if is_off else 1)
    failure = f"{rows}, and hold {100 * mass:.3g}% of the mass."
    if not is_off:
        return f"{failure} The first two moments are right to {error:.2g}. {remedy}{process.grid_advice}"
    return (
        f"The chain's error is {error:.2g} (as in jd.accuracy). {failure} "
        f"On average the conditional mean is off by {mean:.2g} shock standard deviations, and the variance by "
        f"{100 * variance:.2g}%. {remedy}{process.grid_advice}"
    )


def _clearly_harmless(built: Built, process: MarkovProcess, grid: GridSpec, allowed: float) -> bool:
    """Whether a large chain's short rows can be dismissed without its stationary law, which is slow to find."""
    if not built.misses or not is_gaussian(process):
        return False
    mass, error = short_rows_weighed(built, prepared(process), grid).tolist()
    # A row's error adds up over as many periods as the process remembers, and a narrow grid piles mass on such rows.
    memory = float(np.trace(prepared(process).system().cov))
    return 10 * memory * error < allowed and (built.chain.moments <= 2 or 10 * mass < _MASS_THAT_MATTERS)


def _remedy(chain: Chain, process: MarkovProcess, error: float) -> str:
    """The call that mends short rows. A tolerance is named only where the search is known to reach it."""
    moments_argument = f", moments={chain.moments}" if chain.moments > 2 else ""
    options = moments_argument + _grid_argument(process)
    is_smooth = len(process.axes) == 1 or is_gaussian(process)
    # We suggest a power of ten that is at most a tenth of the error, and that the precision allows.
    floor = by_precision(chain.factors[0], 1e-9, 1e-4)
    below_error = 10 ** math.floor(math.log10(error) - 1)
    tol = max(min(below_error, 1e-4), floor)
    if is_smooth and SpacingRule(process, chain.moments).plan(tol / 10).n_states <= _MOST_MEASURED // 5:
        asked = f"distribution_tol=1e-3, tol={tol:.0e}{options}".replace("e-0", "e-")
        return f"To mend it, call jd.maxent(process, {asked}), which picks n for the distribution and these moments."
    states = 10 ** math.ceil(math.log10(3 * chain.n_states))
    return f"To lessen it, call jd.maxent(process, max_states={states}{options}), which picks n within that many."


def narrow_grid(chain: Chain, process: MarkovProcess, grid: GridSpec) -> str | None:
    """The warning for an automatic grid that has enough points, and yet leaves out a variable's tails."""
    counts = [n for n, axis in zip(chain.shape, process.axes, strict=True) if axis.free]
    if not isinstance(grid, TensorGrid) or min(counts) < _ENOUGH_POINTS:
        return None
    # A variable is a sum of axes, and so reaches at least as many standard deviations as the narrowest of them.
    enough_span = _FAR_ENOUGH if process.volatile_axes else _LEAST_REACH
    if np.min(grid.spans) >= enough_span:
        return None
    true = measure.closed_form(process)
    if true is None:
        return None

    states = np.asarray(chain.states).reshape(chain.n_states, -1)[:, process._measured]
    stds = np.sqrt(np.diag(true.cov))
    kurtosis = np.nan_to_num(true.kurtosis)
    furthest = np.abs(states - np.asarray(true.mean)[None]).max(0)
    reach = furthest / np.where(stds > 0, stds, 1)
    # No law has a kurtosis above the square of its reach, so one with fat tails needs more than a normal one.
    needed = np.sqrt(_LEAST_REACH**2 * np.maximum(kurtosis / 3, 1))
    is_narrow = (stds > 0) & (reach < 0.999 * needed)
    narrow = [k for k in np.flatnonzero(is_narrow) if k not in chain._discrete]
    if not narrow:
        return None
    k = min(narrow, key=lambda k: reach[k])
    name = chain.names[k] if chain.names else f"variable {k}"
    return (
        f"The grid reaches only {reach[k]:.2f} standard deviations of {name}, so its tails are missing even if its "
        f"variance is right. To get them, leave out the size: jd.maxent(process{_grid_argument(process)})."
    )


def outgrown_grid(chain: Chain, process: MarkovProcess, grid: GridSpec) -> str | None:
    """The doubt about a grid that was pinned for a distribution error, if it now has over ten times that error."""
    reached = getattr(grid, "_reached", None)
    if reached is None or chain.n_states > _MOST_MEASURED:
        return None
    error = max(distribution_errors(chain, chain._stationary().law, process).tolist())
    if not error > 10 * reached:
        return None
    return f"The grid was pinned for a distribution error of {reached:.2g}, and now has {error:.2g}."


def rounded_states(chain: Chain) -> str | None:
    """The warning for concrete scattered states whose mean is so large that rounding moves their covariance."""
    if is_traced(chain) or not chain._states.is_fully_addressable:
        return None
    states = np.asarray(chain.states, float).reshape(chain.n_states, -1)
    # Rounding to a spacing `h` adds `h² / 12` to a variance. A variable that does not move has none to spoil.
    spacings, stds = epsilon(chain.factors[0]) * np.abs(states.mean(0)), states.std(0)
    if not ((spacings > 0.05 * stds) & (np.ptp(states, axis=0) > 0)).any():
        return None
    return (
        f"A variable's mean is so large beside its standard deviation that {chain.dtype} rounds the states, and the "
        "covariance is not exact. To mend it, use float64, or subtract the mean from that variable."
    )


# --- A chain from a budget ---

# Above these, a budget's chain gets a warning: the distribution error, and the error in two moments.
_POOR_SHAPE, _POOR_MOMENTS = 0.1, 0.02


def poor_shape(error: float, states: int, better: str | None, details: str = "") -> str | None:
    """The warning for a chain with this distribution error, if that is large. `better` names a better kind of grid."""
    if not error > _POOR_SHAPE:
        return None
    remedy = "To lessen it, allow more states."
    if better:
        remedy = f'To do better in as many, call jd.maxent(process, grid="{better}", max_states={states}).'
    return (
        f"Within {states:,} states, the chain's distribution error is {error:.2g}, so a price with a kink, a tail or a "
        f"threshold may be far off.{details} {remedy}"
    )


def poor_budget(best: Trial, process: MarkovProcess, goal: Goal, better: str | None) -> str | None:
    """The warning for the best tensor grid within a budget, if its shape or its two moments are poor."""
    error, states = max(best.distribution), goal.max_states or best.n_states
    if math.isinf(error):
        return (
            "The chain's errors could not be measured, as its stationary law is in doubt: allow more states."
        )
    if error > _POOR_SHAPE:
        return poor_shape(error, states, better, _moments_of(best, process))
    # A process with no variance has no error in two moments.
    if not _POOR_MOMENTS < best.error < math.inf:
        return None
    return (
        f"Within {states:,} states, the chain's error is {best.error:.2g} (as in jd.accuracy), since exact moments "
        f"would cost it its shape or more states.{_moments_of(best, process)} To lessen it, allow more states."
        f"{process.grid_advice}"
    )


# --- A search that missed its goal ---


def missed_goal(search: Search, best: Trial | None) -> str | None:
    """How the best chain that a search found, if any, misses its goal."""
    goal = search.goal
    has_tolerance = goal.tol or goal.distribution_tol
    if best and (not has_tolerance or best.excess(goal) <= 1):
        return None
    if best and goal.lenient:
        return _missed_default(search, best)
    if best and goal.distribution_tol:
        return _missed_distribution_tol(search, best)
    if goal.distribution_tol and not goal.lenient:
        # The rule's grid was too far past the limit for any chain to be built.
        needed = SpacingRule(search.process, search.moments).plan(goal.distribution_tol).n_states
        return (
            f"distribution_tol={goal.distribution_tol:g} needs about {needed:,} states, past {_limit(goal)}: "
            "raise either."
        )
    if nearest := search.unbuilt or best:
        return _missed_tol(search, nearest)
    return none_found(goal, math.prod(axis_sizes(search.process, search.moments + 1, 1)))


def _missed_default(search: Search, best: Trial) -> str:
    """How far off the default chain is. A tolerance is named as the remedy only where the rule for it is reliable."""
    process = search.process
    tol = search.goal.distribution_tol
    max_states = search.goal.max_states
    where = "before more states stopped helping" if search.stalled else f"within {max_states:,} states"

    # We suggest the tolerance if a grid that is somewhat finer than the rule's would fit in memory.
    rule = SpacingRule(process, search.moments)
    finer = rule.plan(tol or 0, steps=0.4)
    unlimited = Search(process, Goal(), search.options, search.floor, search.mesh)
    remedy = ""
    if rule.all_normal and not search.stalled and unlimited.fits(finer.shape, finer.zeros):
        call = f"jd.maxent(process, distribution_tol={tol:g}{_grid_argument(process)})"
        needed = rule.plan(tol or 0).n_states
        to_two_digits = float(f"{needed:.2g}")
        remedy = f" To allow about {to_two_digits:,.0f}, call {call}."
    return (
        f"The chain's distribution error is {max(best.distribution):.2g}, the least found {where}, and not {tol:g}."
        f"{_moments_of(best, process)}{remedy} To see whether it matters, use jd.refine.{process.grid_advice}"
    )


def _moments_of(best: Trial, process: MarkovProcess) -> str:
    """A sentence on a chain's errors in two moments, or nothing if they cannot be measured."""
    errors = _errors(best.built.chain, process)
    if errors is None:
        return ""
    error, unconditional, _, variance, _ = errors
    if math.isnan(error):
        return ""
    return (
        f" Its covariance and autocovariance are off by up to {100 * unconditional:.2g}%, and its conditional variance "
        f"by {100 * variance:.2g}% on average."
    )


def _missed_distribution_tol(search: Search, best: Trial) -> str:
    """The refusal of a `distribution_tol`, and of any `tol` beside it, that the best chain does not reach."""
    goal = search.goal
    error = max(best.distribution)
    asked = f"distribution_tol={goal.distribution_tol:g}"
    asked += f" and tol={goal.tol:g} were" if goal.tol else " was"
    cause = ", as more states stopped helping" if search.stalled else f" within {_limit(goal)}"
    moments = f", and its error in two moments is {best.error:.2g}" if goal.tol else ""
    remedy = "Raise the tolerance" if search.stalled else "Raise the tolerance or the limit"
    if search.process.dtype.itemsize == 4 and error < 1e-4:
        remedy += ", or use float64"
    return (
        f"{asked} not reached{cause}: the least distribution error found is {error:.2g}, with {best.n_states:,} "
        f"states{moments}. {remedy}.{search.process.grid_advice}"
    )


def _missed_tol(search: Search, nearest: Trial | Plan) -> str:
    """The refusal of a `tol`, given the nearest chain, or the plan of one that was too far off to be built."""
    may_be_rounding = search.process.dtype.itemsize == 4 and nearest.error < 1e-2
    wider = "use float64, " if may_be_rounding else ""
    error_found = "is far above it by an estimate" if search.unbuilt else f"is {nearest.error:.2g}"
    return (
        f"tol={search.goal.tol:g} was not reached within {_limit(search.goal)}: the least error found {error_found}, "
        f"with {nearest.n_states:,} states. Raise tol or the limit, {wider}"
        f"or pass max_states={nearest.n_states} alone.{search.process.grid_advice}"
    )


def none_found(goal: Goal, fewest: int) -> str:
    """The refusal of a process whose smallest grid has this many states."""
    remedy = ": raise it" if fewest < 2**31 else ", more than any chain can have"
    return f"No grid was found within {_limit(goal)}, and the smallest has {fewest:,} states{remedy}."


def _limit(goal: Goal) -> str:
    """The limit that a search had to keep within, in words."""
    memory = f"the limit of {format_bytes(limits.chain_bytes)} (jd.limits.chain_bytes)"
    return f"max_states={goal.max_states}" if goal.max_states else memory
