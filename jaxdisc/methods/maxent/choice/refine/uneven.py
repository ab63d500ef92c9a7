"""Uneven nodes for a process whose volatility changes.

An even grid cannot be both fine enough for the lowest variance and wide enough for the highest. So the nodes are a
multiple of `sinh(c u)`, and the span and the bend `c` are found by trial.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdisc.base.programs import heavy, program
from jaxdisc.methods.maxent.choice.refine import trials
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.nodes.spec import free_axes
from jaxdisc.processes.markov import MarkovProcess

_DOING = "fitting the grid to the volatility"
# The spans and bends that are tried first, the most promising for a fine grid leading.
_STARTS = ((8, 3), (5, 2), (14, 4.5), (3.5, 1.2), (6, 1), (5, 3.5), (3, 2.5), (9, 5), (25, 5))
_NEIGHBOURS = 50
# Where the variance is lowest, a small absolute error in it is a huge relative one. At full weight, that error
# would buy a narrow
# grid with a fraction of the variance.
SHARE = 0.45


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
