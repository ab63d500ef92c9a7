"""The automatic grid of a process whose volatility changes.

An even grid cannot be fine for calm periods and wide for wild ones, so its nodes are bent, and the span and the bend
are found by trial. A log variance gets a lopsided grid, on which the mean of the variance itself is right.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.linalg import by_precision, dot
from jaxdisc.base.programs import either, program, reached, repeat
from jaxdisc.chain.chain import Chain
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


class _Bracket(NamedTuple):
    """A bisection on the upper span of the log variance, and the grid at its middle."""

    low: Array
    high: Array
    grid: Grid


def _lopsided(driver: AR1, even: Grid, above: Array) -> Grid:
    """The grid with this upper span, and as much of the even one's lower span as leaves the top row its variance."""
    rho, steps = jnp.abs(driver.rho), even.shape[0] - 1
    width = 0.99 * steps * (1 + rho + (1 - rho) * above**2) / above
    return even._replace(
        spans=jnp.stack([jnp.clip(width - above, _LEAST_SPAN, even.spans[0, 0]), above])[None]
    )


@program(_DOING, static=1)
def _driver(k: int, process: Any, grid: Grid) -> tuple[AR1, Grid, _Bracket, Array]:
    """The log variance by itself, its even grid, the first bracket, and whether it varies enough to need it."""
    std = process.log_variance_std
    driver = AR1(
        rho=process.persistence(k, [0 * std] * len(process.axes)), unconditional_std=std, mean=0 * std
    )
    even, above = Grid((grid.shape[k],), grid.spans[k][None]), grid.spans[k, 1]
    # Past the root of a quadratic, the lower span would have to go below its least.
    steps, rho = 0.99 * (grid.shape[k] - 1), jnp.abs(driver.rho)
    radical = jnp.sqrt(jnp.maximum(_LEAST_SPAN**2 + 4 * steps * (1 + rho) * (1 - steps * (1 - rho)), 0))
    most = jnp.clip(2 * steps * (1 + rho) / (_LEAST_SPAN + radical), above + 0.5, above + std + 1)
    # The binomial law on these nodes misses the mean variance by about the fourth power over 12 (n - 1).
    matters = std**4 > 1e-4 * 12 * (grid.shape[k] - 1)
    return driver, even, _Bracket(above, most, _lopsided(driver, even, (above + most) / 2)), matters


@program(_DOING)
def _halve(driver: AR1, even: Grid, bracket: _Bracket, chain: Chain, law: Array) -> _Bracket:
    middle = bracket.grid.spans[0, 1]
    short = dot(law, jnp.exp(chain.states - driver.unconditional_std**2 / 2)) < 1
    low, high = jnp.where(short, middle, bracket.low), jnp.where(short, bracket.high, middle)
    return _Bracket(low, high, _lopsided(driver, even, (low + high) / 2))


@program(_DOING, static=1)
def _with_axis(k: int, grid: Grid, own: Grid) -> Grid:
    return grid._replace(spans=grid.spans.at[k].set(own.spans[0]))


def with_mean_variance(process: MarkovProcess, grid: Grid) -> Grid:
    """The grid, with the spans of a log variance set so that the chain has the true mean variance, if any do."""
    if (k := process.log_variance_axis) is None:
        return grid
    driver, even, bracket, matters = _driver(k, process, grid)
    if not reached(matters):
        return grid

    def halve(bracket: _Bracket) -> _Bracket:
        chain = trials.build(driver, bracket.grid).chain
        return _halve(driver, even, bracket, chain, rough(chain._layout, chain.factors))

    found = repeat(int(by_precision(grid.spans, 36, 18)), matters, halve, bracket).grid
    return either(matters, _with_axis(k, grid, found), grid)


@program(_DOING, static=2)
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


_matters = program(_DOING)(lambda least: (least >= 0) & (least < 2))


def bent(process: MarkovProcess, grid: Grid, share: float) -> Grid:
    """The even grid if all its rows match, and otherwise the best that trials find. `share` is as in `improve`."""
    wanted: Any = _matters(trials.build(process, grid).least)
    if not reached(wanted):
        return grid
    moving = tuple(i for i, k in enumerate(free_axes(process)) if k in process.volatile_axes)
    budget = trials.affordable(grid.shape)
    starts = _starts(max(3, min(budget, len(_STARTS))), moving, grid)
    return trials.improve(process, starts, min(max(budget, 6), _NEIGHBOURS), wanted, moving, share).grid
