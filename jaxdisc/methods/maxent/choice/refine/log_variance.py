"""Move the ends of a log variance's grid until the chain has the true mean of the variance itself."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.base.programs import program
from jaxdisc.chain.stationary.solve import approximate_law
from jaxdisc.methods.maxent.choice.refine import trials
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.processes.ar1 import AR1

# The least that a log variance's grid reaches below its mean, in standard deviations.
_LEAST_SPAN = 1.0


def _lopsided(driver: AR1, even: Grid, above: Array) -> Grid:
    """The grid with this upper span, and as much of the even one's lower span as leaves the top row its variance."""
    rho, steps = jnp.abs(driver.rho), even.shape[0] - 1
    width = 0.99 * steps * (1 + rho + (1 - rho) * above**2) / above
    return even._replace(
        spans=jnp.stack([jnp.clip(width - above, _LEAST_SPAN, even.spans[0, 0]), above])[None]
    )


def is_lopsided(process: Any, shape: tuple[int, ...]) -> Any:
    """Whether the process has a log variance that varies enough to need a lopsided grid."""
    if (k := process.log_variance_axis) is None:
        return False
    # The binomial law on even nodes misses the mean variance by about the fourth power over 12 (n - 1).
    return process.log_variance_std**4 > 1e-4 * 12 * (shape[k] - 1)


@program(
    "fitting the grid to the volatility",
    work=lambda process, grid, _: grid.shape[process.log_variance_axis] ** 2,
)
def with_mean_variance(process: Any, grid: Grid, wanted: Any) -> Grid:
    """The grid, with the spans of the log variance set by bisection so that the chain has the true mean variance."""
    k, std = process.log_variance_axis, process.log_variance_std
    driver = AR1(
        rho=process.persistence(k, [0 * std] * len(process.axes)), unconditional_std=std, mean=0 * std
    )
    even, above = Grid((grid.shape[k],), grid.spans[k][None]), grid.spans[k, 1]
    # Past the root of a quadratic, the lower span would have to go below its least.
    steps, rho = 0.99 * (grid.shape[k] - 1), jnp.abs(driver.rho)
    radical = jnp.sqrt(jnp.maximum(_LEAST_SPAN**2 + 4 * steps * (1 + rho) * (1 - steps * (1 - rho)), 0))
    most = jnp.clip(2 * steps * (1 + rho) / (_LEAST_SPAN + radical), above + 0.5, above + std + 1)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        chain = trials.build(driver, _lopsided(driver, even, middle := (low + high) / 2)).chain
        short = dot(approximate_law(chain._layout, chain.factors), jnp.exp(chain.states - std**2 / 2)) < 1
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    low, high = loops.fori_loop(
        0, jnp.where(wanted, int(by_precision(above, 36, 18)), 0), halve, (above, most)
    )
    spans = _lopsided(driver, even, (low + high) / 2).spans[0]
    return grid._replace(spans=jnp.where(wanted, grid.spans.at[k].set(spans), grid.spans))
