"""What `maxent` says about a chain that falls short: by how much, and what would mend it.

Every error that these messages state is measured on the chain itself, under its stationary law. Where that would take
too long, or the law is in doubt, they state none.
"""

import math
from typing import Any, cast

import jax
import numpy as np

from jaxdisc.base.errors import is_collecting
from jaxdisc.base.limits import format_bytes, limits
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.chain import Chain
from jaxdisc.methods import measure
from jaxdisc.methods.assemble import axis_sizes
from jaxdisc.methods.maxent.build import Built, distribution_errors, short_rows_weighed, true_moments
from jaxdisc.methods.maxent.grid import Grid, GridSpec
from jaxdisc.methods.maxent.size import Goal, Search, SpacingRule, Trial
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
_ENOUGH_POINTS, _LEAST_REACH = 5, 2.0
# Under changing volatility it should reach further, but a span of this many is not questioned.
_FAR_ENOUGH = 4.0


def _errors(chain: Chain, process: MarkovProcess) -> list[float] | None:
    """`measure.errors` and then the mass on short rows, or `None` if they cannot be had."""
    if chain.n_states > _MOST_MEASURED or not ((law := chain._stationary()).unique and law.trusted):
        return None
    found = measure.measure(chain, law.law, process)
    errors = measure.errors(true_moments(process), found.moments, found.conditional).tolist()
    return [*errors, found.short_mass.item()]


def _clearly_harmless(built: Built, process: MarkovProcess, grid: GridSpec, allowed: float) -> bool:
    """Whether a large chain's short rows can be dismissed without its stationary law, which is slow to find."""
    if not built.misses or not is_gaussian(process):
        return False
    mass, error = short_rows_weighed(built, prepared(process), grid).tolist()
    # A row's error adds up over as many periods as the process remembers, and a narrow grid piles mass on such rows.
    memory = float(np.trace(prepared(process).system().cov))
    return 10 * memory * error < allowed and (built.chain.moments <= 2 or 10 * mass < _MASS_THAT_MATTERS)


def short_rows(built: Built, process: MarkovProcess, grid: GridSpec) -> str | None:
    """What a chain's short rows cost, if that matters."""
    chain = built.chain
    allowed = by_precision(chain.factors[0], _MOVES_ESTIMATES if is_collecting() else 1e-6, 1e-3)
    if _clearly_harmless(built, process, grid, allowed):
        return None
    rows = (
        f"{(jax.device_get(chain.matched) < chain.moments).sum():,} of {chain.n_states:,} rows cannot match "
        f"{chain.moments} conditional moments"
    )
    if (errors := _errors(chain, process)) is None:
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
    is_off = error > allowed and (max(mean, variance) > error / 1000 or isinstance(process, LinearProcess))
    if not is_off and not (chain.moments > 2 and mass > _MASS_THAT_MATTERS):
        return None
    return (
        f"The chain's error is {error:.2g} (as in jd.accuracy). {rows}, and hold {100 * mass:.3g}% of the mass. "
        f"On average the conditional mean is off by {mean:.2g} shock standard deviations, and the variance by "
        f"{100 * variance:.2g}%. {_remedy(chain, process, error if is_off else 1)}{process.grid_advice}"
    )


def _remedy(chain: Chain, process: MarkovProcess, error: float) -> str:
    """The call that mends short rows. A tolerance is named only where the search is known to reach it."""
    options = f", moments={chain.moments}" * (chain.moments > 2) + _grid_argument(process)
    is_smooth = len(process.axes) == 1 or is_gaussian(process)
    floor = by_precision(chain.factors[0], 1e-9, 1e-4)
    tol = max(min(10 ** math.floor(math.log10(error) - 1), 1e-4), floor)
    if is_smooth and SpacingRule(process, chain.moments).plan(tol / 10).n_states <= _MOST_MEASURED // 5:
        asked = f"distribution_tol=1e-3, tol={tol:.0e}{options}".replace("e-0", "e-")
        return f"To mend it, call jd.maxent(process, {asked}), which picks n for the distribution and these moments."
    states = 10 ** math.ceil(math.log10(3 * chain.n_states))
    return f"To lessen it, call jd.maxent(process, max_states={states}{options}), which picks n within that many."


def _grid_argument(process: MarkovProcess) -> str:
    return ", grid='product'" * isinstance(process, ByVariable)


def narrow_grid(chain: Chain, process: MarkovProcess, grid: GridSpec) -> str | None:
    """The warning for an automatic grid that has enough points, and yet leaves out a variable's tails."""
    counts = [n for n, axis in zip(chain.shape, process.axes, strict=True) if axis.free]
    if not isinstance(grid, Grid) or min(counts) < _ENOUGH_POINTS:
        return None
    # A variable is a sum of axes, and so reaches at least as many standard deviations as the narrowest of them.
    if np.min(grid.spans) >= (_FAR_ENOUGH if process.volatile_axes else _LEAST_REACH):
        return None
    if (true := measure.closed_form(process)) is None:
        return None
    states = np.asarray(chain.states).reshape(chain.n_states, -1)[:, process._measured]
    stds, kurtosis = np.sqrt(np.diag(true.cov)), np.nan_to_num(true.kurtosis)
    reach = np.abs(states - np.asarray(true.mean)[None]).max(0) / np.where(stds > 0, stds, 1)
    # No law has a kurtosis above the square of its reach, so one with fat tails needs more than a normal one.
    needed = np.sqrt(_LEAST_REACH**2 * np.maximum(kurtosis / 3, 1))
    short = [k for k in np.flatnonzero((stds > 0) & (reach < 0.999 * needed)) if k not in chain._discrete]
    if not short:
        return None
    k = min(short, key=reach.__getitem__)
    name = chain.names[k] if chain.names else f"variable {k}"
    return (
        f"The grid reaches only {reach[k]:.2f} standard deviations of {name}, so its tails are missing even if its "
        f"variance is right. To get them, leave out the size: jd.maxent(process{_grid_argument(process)})."
    )


def outgrown_grid(chain: Chain, process: MarkovProcess, grid: GridSpec) -> str | None:
    """The doubt about a grid that was pinned for a distribution error, if it now has over ten times that error."""
    if (reached := getattr(grid, "_reached", None)) is None or chain.n_states > _MOST_MEASURED:
        return None
    error = max(distribution_errors(chain, chain._stationary().law, process).tolist())
    if not error > 10 * reached:
        return None
    return f"The grid was pinned for a distribution error of {reached:.2g}, and now has {error:.2g}."


def _moments_of(best: Trial, process: MarkovProcess) -> str:
    if (errors := _errors(best.built.chain, process)) is None or math.isnan(errors[0]):
        return ""
    return (
        f" Its covariance and autocovariance are off by up to {100 * errors[1]:.2g}%, and its conditional variance by "
        f"{100 * errors[3]:.2g}% on average."
    )


def _missed_default(search: Search, best: Trial) -> str:
    """How far off the default chain is. A tolerance is named as the remedy only where the rule for it is reliable."""
    (_, tol, max_states, _), process = search.goal, search.process
    where, more = (
        "before more states stopped helping" if search.stalled else f"within {max_states:,} states",
        "",
    )
    rule = SpacingRule(process, search.moments)
    finer = rule.plan(tol or 0, 0.4)
    unlimited = Search(process, Goal(), search.options, search.floor, search.mesh)
    if rule.all_normal and not search.stalled and unlimited.fits(finer.shape, finer.zeros):
        call = f"jd.maxent(process, distribution_tol={tol:g}{_grid_argument(process)})"
        more = f" To allow about {float(f'{rule.plan(tol or 0).n_states:.2g}'):,.0f}, call {call}."
    return (
        f"The chain's distribution error is {max(best.distribution):.2g}, the least found {where}, and not {tol:g}."
        f"{_moments_of(best, process)}{more} To see whether it matters, use jd.refine.{process.grid_advice}"
    )


def missed_goal(search: Search, best: Trial | None) -> str | None:
    """How the best chain that a search found, if any, misses its goal."""
    (tol, distribution_tol, _, lenient), process = search.goal, search.process
    limit, single = _limit(search.goal), process.dtype.itemsize == 4
    if best and (not (tol or distribution_tol) or best.excess(search.goal) <= 1):
        return None
    if best and lenient:
        return _missed_default(search, best)
    if best and distribution_tol:
        both, error = f" and tol={tol:g} were" if tol else " was", max(best.distribution)
        cause = ", as more states stopped helping" if search.stalled else f" within {limit}"
        moments = f", and its error in two moments is {best.error:.2g}" if tol else ""
        return (
            f"distribution_tol={distribution_tol:g}{both} not reached{cause}: the least distribution error "
            f"found is {error:.2g}, with {best.n_states:,} states{moments}. Raise the tolerance"
            f"{' or the limit' * (not search.stalled)}{', or use float64' * (single and error < 1e-4)}."
            f"{process.grid_advice}"
        )
    if distribution_tol and not lenient:
        needed = SpacingRule(process, search.moments).plan(distribution_tol).n_states
        return f"distribution_tol={distribution_tol:g} needs about {needed:,} states, past {limit}: raise either."
    if nearest := cast(Any, search.unbuilt or best):
        wider = "use float64, " * (single and nearest.error < 1e-2)
        error_found = f"is {nearest.error:.2g}" if not search.unbuilt else "is far above it by an estimate"
        return (
            f"tol={tol:g} was not reached within {limit}: the least error found {error_found}, with "
            f"{nearest.n_states:,} states. Raise tol or the limit, {wider}"
            f"or pass max_states={nearest.n_states} alone.{process.grid_advice}"
        )
    return none_found(search.goal, math.prod(axis_sizes(process, search.moments + 1, 1)))


def _limit(goal: Goal) -> str:
    memory = f"the limit of {format_bytes(limits.chain_bytes)} (jd.limits.chain_bytes)"
    return f"max_states={goal.max_states}" if goal.max_states else memory


def none_found(goal: Goal, fewest: int) -> str:
    """The refusal of a process whose smallest grid has this many states."""
    remedy = ": raise it" if fewest < 2**31 else ", more than any chain can have"
    return f"No grid was found within {_limit(goal)}, and the smallest has {fewest:,} states{remedy}."
