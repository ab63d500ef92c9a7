"""Warn about a chain whose rows fall short by enough to matter."""

import math
from typing import Any

import jax

from jaxdisc.base import thresholds
from jaxdisc.base.checks import is_traced
from jaxdisc.base.errors import MomentWarning, is_ignored, warn
from jaxdisc.base.linalg import by_precision
from jaxdisc.chain.chain import Chain
from jaxdisc.chain.stationary.solve import approximate_law
from jaxdisc.methods import measure
from jaxdisc.methods.maxent.reference import true_moments
from jaxdisc.methods.maxent.shortfall import Built, Shortfall, require_numbers
from jaxdisc.processes.markov import MarkovProcess

# A missed higher moment matters above this stationary mass.
MASS_THAT_MATTERS = 0.01


def _remedy(chain: Chain, process: MarkovProcess, error: float, matters: bool) -> str:
    more = f", moments={chain.moments}" if chain.moments > 2 else ""
    floor = by_precision(chain.factors[0], 1e-9, 1e-4)
    tol = max(min(10 ** math.floor(math.log10(error) - 1), 1e-4), floor) if matters else 1e-4
    call = f"jd.maxent(process, distribution_tol=1e-3, tol={tol:.0e}{more})".replace("e-0", "e-")
    return (
        f"To mend it, call {call}, which picks n for the distribution and these moments.{process.grid_advice}"
    )


def review(built: Built, process: MarkovProcess, estimate: Any = None) -> None:
    """Review a chain that is not traced. `estimate` is the error that the search for a large grid expects, if any."""
    if (
        is_traced(built.min_moments_matched, built.chain)
        or require_numbers(built, process) == built.chain.moments
        or is_ignored(MomentWarning)
    ):
        return
    chain, error = built.chain, math.nan
    if chain.n_states <= thresholds.DENSE:
        found = measure.measure(chain, approximate_law(chain._layout, chain.factors), process)
        error, _, mean, variance = measure.errors(
            true_moments(process), found.moments, found.conditional
        ).tolist()
        mass, size = found.short_mass.item(), "is"
    if math.isnan(error) and built.measure:
        mass, mean, variance = Shortfall(*built.measure().tolist())
        error, size = max(mean, variance, 0 if estimate is None else estimate.item()), "is roughly"
    # With true conditional moments, what is left is the nature of a nonlinear process, or rounding.
    matters = error > by_precision(chain.factors[0], 1e-6, 1e-3) and max(mean, variance) > error / 1000
    if matters or (chain.moments > 2 and mass > MASS_THAT_MATTERS):
        short = (jax.device_get(chain.matched) < chain.moments).sum()
        warn(
            f"The chain's error {size} {error:.2g} (as in jd.accuracy). "
            f"{short:,} of {chain.n_states:,} rows cannot match {chain.moments} conditional moments, "
            f"and hold {100 * mass:.2g}% of the mass. On average the conditional mean is off by {mean:.2g} "
            f"shock standard deviations, and the variance by {100 * variance:.2g}%. "
            + _remedy(chain, process, error, matters),
            MomentWarning,
        )
