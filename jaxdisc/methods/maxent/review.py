"""Put into words how a chain falls short. The public call decides whether that is a warning or an error."""

import math
from typing import Any

import jax

from jaxdisc.base import thresholds
from jaxdisc.base.limits import format_bytes, limits
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.stationary.solve import approximate_law
from jaxdisc.methods import measure
from jaxdisc.methods.maxent.choice.propose.spacing import SpacingRule
from jaxdisc.methods.maxent.choice.size.search import Search, Trial
from jaxdisc.methods.maxent.reference import true_moments
from jaxdisc.methods.maxent.request import Built
from jaxdisc.processes.markov import MarkovProcess

# A missed higher moment matters above this stationary mass.
_MASS_THAT_MATTERS = 0.01


def short_rows(built: Built, process: MarkovProcess, estimate: Any = None) -> str | None:
    """What a chain's short rows cost, if that matters. `estimate` is the error that the search expects, if any."""
    chain, error, words = built.chain, math.nan, "is {:.2g} (as in jd.accuracy)"
    if chain.n_states <= thresholds.DENSE or not built.residuals:
        found = measure.measure(chain, approximate_law(chain._layout, chain.factors), process)
        error, _, mean, variance = measure.errors(true_moments(process), *found[:2]).tolist()
        mass = found.short_mass.item()
    if math.isnan(error) and built.residuals:
        mass, mean, variance = built.residuals().tolist()
        error = max(mean, variance, 0 if estimate is None else estimate.item())
        words = "is roughly {:.2g}, or far more if the grid is too narrow (jd.accuracy measures it)"
    # With true conditional moments, what is left is the nature of a nonlinear process, or rounding.
    matters = error > by_precision(chain.factors[0], 1e-6, 1e-3) and max(mean, variance) > error / 1000
    if not matters and not ((chain.moments > 2 or math.isnan(error)) and mass > _MASS_THAT_MATTERS):
        return None
    rows = (
        f"{(jax.device_get(chain.matched) < chain.moments).sum():,} of {chain.n_states:,} rows cannot match "
        f"{chain.moments} conditional moments, and hold {100 * mass:.3g}% of the mass."
    )
    if math.isnan(error):
        return f"{rows} To mend it, use more points.{process.grid_advice}"
    floor = by_precision(chain.factors[0], 1e-9, 1e-4)
    tol = max(min(10 ** math.floor(math.log10(error) - 1), 1e-4), floor) if matters else 1e-4
    options = f"tol={tol:.0e}".replace("e-0", "e-") + f", moments={chain.moments}" * (chain.moments > 2)
    return (
        f"The chain's error {words.format(error)}. {rows} On average the conditional mean is off by "
        f"{mean:.2g} shock standard deviations, and the variance by {100 * variance:.2g}%. To mend it, call "
        f"jd.maxent(process, distribution_tol=1e-3, {options}), which picks n for the distribution and these moments."
        f"{process.grid_advice}"
    )


def missed_goal(search: Search, best: Trial | None) -> str | None:
    """How the best chain that a search found, if any, misses its goal."""
    (tol, distribution_tol, max_states, lenient), process = search.goal, search.process
    memory = f"the limit of {format_bytes(limits.chain_bytes)} (jd.limits.chain_bytes)"
    limit, single = f"max_states={max_states}" if max_states else memory, process.dtype.itemsize == 4
    if best and (not (tol or distribution_tol) or best.excess(search.goal) <= 1):
        return None
    if best and lenient:
        return (
            f"The chain's distribution error is {max(best.distribution):.2g}, the least found within {max_states:,} "
            f"states, and not {distribution_tol:g}. To allow more, call jd.maxent(process, distribution_tol="
            f"{distribution_tol:g}); to see whether it matters, use jd.refine.{process.grid_advice}"
        )
    if best and distribution_tol:
        both, error = f" and tol={tol:g} were" if tol else " was", max(best.distribution)
        return (
            f"distribution_tol={distribution_tol:g}{both} not reached within {limit}: the least distribution error "
            f"found is {error:.2g}, with {best.n_states:,} states. Raise the tolerance or the limit"
            f"{', or use float64' * (single and error < 1e-4)}.{process.grid_advice}"
        )
    if distribution_tol and not lenient:
        needed = SpacingRule(process, search.moments).plan(distribution_tol).n_states
        return f"distribution_tol={distribution_tol:g} needs about {needed:,} states, past {limit}: raise either."
    if nearest := search.unbuilt or best:
        return (
            f"tol={tol:g} was not reached within {limit}: the least error found is {'about ' * (nearest is not best)}"
            f"{nearest.error:.2g}, with {nearest.n_states:,} states. Raise tol or the limit, "
            f"{'use float64, ' * (single and nearest.error < 1e-2)}or pass max_states={nearest.n_states} alone."
            f"{process.grid_advice}"
        )
    fewest = math.prod(search.shape([search.moments + 1] * sum(x.free for x in process.axes)))
    return f"No grid was found within {limit}, and the smallest has {fewest:,} states: raise it."
