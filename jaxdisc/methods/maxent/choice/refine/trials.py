"""The stage that refines a grid on the measured error of its chain.

All the trial chains are built in one program, so that a device does not wait for the host after each.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import committed_device
from jaxdisc.base.limits import block_elements
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.programs import heavy, program
from jaxdisc.base.tracing import is_eager
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.stationary.solve import approximate_law
from jaxdisc.methods import measure
from jaxdisc.methods.frame import Frame
from jaxdisc.methods.maxent import axes, oblique_rows
from jaxdisc.methods.maxent.choice.refine import descent
from jaxdisc.methods.maxent.choice.refine.descent import Scored
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.maxent.request import Built, Request, SolverOptions
from jaxdisc.processes.markov import MarkovProcess

# Roughly the multiplications that all trial chains together may take for one product each.
_BUDGET = 6e7
_MOST_TRIALS = 120


def build(process: MarkovProcess, grid: Grid) -> Built:
    """The chain of a prepared process with two moments, in factors whose shapes do not depend on the grid."""
    frame = Frame(Layout(grid.shape, tuple(x.given for x in process.axes)), process.axes, block_elements())
    method: Any = oblique_rows.build_oblique if grid.oblique else axes.build
    return method(frame, SolverOptions(2, True), Request(process, grid))


def affordable(shape: tuple[int, ...]) -> int:
    """How many trials a grid of this shape is worth."""
    return int(min(_BUDGET / math.prod(shape) ** 2, _MOST_TRIALS))


@program("trying grids", static=1, work=heavy)
def improve(
    moving: tuple[bool, ...], process: MarkovProcess, starts: Grid, rounds: int, wanted: Any, weight: float
) -> Scored:
    """`descent.descend` on trial chains of a prepared process. Only the free axes that are `moving` change.

    The score is a weighted sum of logs: `weight` times that of `Accuracy.error`, and the rest times that of the error
    in the unconditional moments alone.
    """
    size, true = len(moving), measure.closed_form(process)
    steps = descent.random_steps(_MOST_TRIALS + 1, 1, size + 1, starts.spans.dtype)[:, 0, :, :size]

    def after(grid: Grid, step: Array) -> Scored:
        grid = descent.moved(grid, jnp.where(jnp.asarray([moving]), step, 0), None if grid.oblique else True)
        chain = build(process, grid).chain
        found = measure.measure(chain, approximate_law(chain._layout, chain.factors), process)
        errors = measure.errors(true, found.moments, found.conditional)
        whole, unconditional = errors[0] + by_precision(errors, 1e-9, 1e-5), errors[1] + 0.01
        return Scored(grid, weight * jnp.log(whole) + (1 - weight) * jnp.log(unconditional))

    return descent.descend(after, starts, steps, rounds, wanted)


def precompile(process: MarkovProcess, like: Any, count: int, wanted: Any) -> None:
    """Have `improve` compiled on another core, for a VAR and `count` grids like those in the stack `like`.

    That saves a fifth of the first call for a VAR with no exact grid.
    """

    def resized(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (count, *x.shape[1:]), x.dtype, sharding=x.sharding if x.committed else None
        )

    if is_eager():
        key = (jax.tree.structure((process, like)), like.spans.dtype, count, committed_device(like))
        moving = (True,) * like.spans.shape[1]
        improve.precompile(key, lambda: (moving, process, jax.tree.map(resized, like), 0, wanted, 1.0))
