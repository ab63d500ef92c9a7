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

# The spans and bends that are tried first, the most promising for a fine grid leading.
_STARTS = ((8, 3), (5, 2), (14, 4.5), (3.5, 1.2), (6, 1), (5, 3.5), (3, 2.5), (9, 5), (25, 5))
# The `weight` of `trials.improve` when `n` is given. Where the variance is lowest, a small absolute error in it is a
# huge relative one. At full weight, that error would buy a narrow grid with a fraction of the unconditional variance.
WEIGHT = 0.45


@program("fitting the grid to the volatility", work=heavy)
def bent(process: MarkovProcess, grid: Grid, wanted: Any, weight: float) -> Grid:
    """The best grid that trials find, starting from the even one and some bent ones."""
    moving = tuple(k in process.volatile_axes for k in free_axes(process))
    budget, mask = trials.affordable(grid.shape), jnp.asarray(moving)
    even = grid._replace(bends=jnp.zeros(len(moving), grid.spans.dtype))
    others = [
        even._replace(spans=jnp.where(mask[:, None], span, even.spans), bends=jnp.where(mask, c, even.bends))
        for span, c in _STARTS[: max(budget, 3)]
    ]
    starts = jax.tree.map(lambda *parts: jnp.stack(parts), even, *others)
    return trials.improve(moving, process, starts, min(max(budget, 6), 50), wanted, weight).grid
