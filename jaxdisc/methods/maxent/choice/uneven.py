"""The automatic grid of a process whose volatility changes.

An even grid cannot be fine for calm periods and wide for wild ones, so its nodes are bent, and the span and the bend
are found by trial. A log variance gets a lopsided grid, on which the mean of the variance itself is right.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.base.programs import heavy, program
from jaxdisc.chain.stationary.solve import rough
from jaxdisc.methods.maxent.choice import trials
from jaxdisc.methods.maxent.choice.pinned import Grid
from jaxdisc.methods.maxent.placer import free_axes
from jaxdisc.processes.ar1 import AR1
from jaxdisc.processes.markov import MarkovProcess

_DOING = "fitting the grid to the volatility"
# The spans and bends that are tried first, the most promising for a fine grid leading.
_STARTS = ((8, 3), (5, 2), (14, 4.5), (3.5, 1.2), (6, 1), (5, 3.5), (3, 2.5), (9, 5), (25, 5))
_NEIGHBOURS = 50
# The least that a log variance's grid reaches below its mean, in standard deviations.
_LEAST_SPAN = 1.0
# In the calmest periods a small absolute error is a huge relative one. At full weight, that error would buy a narrow
# grid with a fraction of the variance.
SHARE = 0.45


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


@program(_DOING, work=lambda process, grid, _: grid.shape[process.log_variance_axis] ** 2)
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
        short = dot(rough(chain._layout, chain.factors), jnp.exp(chain.states - std**2 / 2)) < 1
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    low, high = loops.fori_loop(
        0, jnp.where(wanted, int(by_precision(above, 36, 18)), 0), halve, (above, most)
    )
    spans = _lopsided(driver, even, (low + high) / 2).spans[0]
    return grid._replace(spans=jnp.where(wanted, grid.spans.at[k].set(spans), grid.spans))


def _starts(count: int, moving: tuple[int, ...], grid: Grid) -> Grid:
    """A stack of the even grid and some bent ones."""
    chosen = jnp.asarray([k in moving for k in range(len(grid.spans))])
    even = grid._replace(bends=jnp.zeros(len(chosen), grid.spans.dtype))
    bent = [
        even._replace(
            spans=jnp.where(chosen[:, None], span, even.spans), bends=jnp.where(chosen, bend, even.bends)
        )
        for span, bend in _STARTS[:count]
    ]
    return jax.tree.map(lambda *parts: jnp.stack(parts), even, *bent)


@program(_DOING, work=heavy)
def bent(process: MarkovProcess, grid: Grid, wanted: Any, share: float) -> Grid:
    """The best that trials find, from the even grid and some bent ones. `share` is as in `trials.improve`."""
    moving = tuple(i for i, k in enumerate(free_axes(process)) if k in process.volatile_axes)
    budget = trials.affordable(grid.shape)
    starts = _starts(max(3, min(budget, len(_STARTS))), moving, grid)
    return trials.improve(moving, process, starts, min(max(budget, 6), _NEIGHBOURS), wanted, share).grid
