"""The automatic grids of a batch of processes. All take the first stage together, and only the hard ones go on."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.progress import counted
from jaxdisc.methods.maxent.choice import automatic
from jaxdisc.methods.maxent.choice.refine import uneven
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.sweep import batches
from jaxdisc.methods.sweep.deferred import Question

# On an accelerator, more hard members than this go through all the stages together, in multiples of it.
_FEW = 32
# About how many numbers the first stage holds for a member.
_SEARCH_SIZE = 1024


def _find(question: Question, *reached: automatic.Reached) -> Grid:
    """A member's grid, with the same arrays whichever stage it ended at."""
    process, shape = question.process, question.shape
    grid = automatic.run_stages(shape, question.moments, uneven.WEIGHT, process, *reached).grid
    if grid.bends is None and automatic.may_bend(process, shape):
        grid = grid._replace(bends=jnp.zeros_like(grid.spans[:, 0]))
    return grid


def _first_stage(question: Question) -> tuple[Grid, Array]:
    """The grid after the first stage, and whether a later one is wanted."""
    wanted = [jnp.asarray(False)]

    def put_off(flag: Array) -> bool:
        wanted.append(flag)
        return False

    return _find(question, put_off), jnp.stack(wanted).any()


def choose(questions: Question, count: int, most: int | None, mesh: Any) -> Grid:
    """The stacked grids for a stack of `count` questions, on the host. `most` limits the members in a block."""
    shape = questions.shape
    chain_size = math.prod(shape) * sum(shape)

    def run(stage: Any, index: Any, size: int) -> Any:
        block = min(batches.block_for((), size), most or count)
        return jax.device_get(batches.run(batches.Job(stage, ()), questions, index, block, mesh))

    builds = automatic.may_bend(questions.process, shape)
    found, wanted = run(_first_stage, range(count), max(_SEARCH_SIZE, builds * chain_size))
    if not (hard := wanted.nonzero()[0].tolist()):
        return found
    found = jax.tree.map(lambda x: x.copy(), found)

    def put(index: Any, better: Grid) -> None:
        for stack, values in zip(jax.tree.leaves(found), jax.tree.leaves(better), strict=True):
            stack[index] = values

    if len(hard) > _FEW and for_accelerator():
        hard += hard[:1] * (-len(hard) % _FEW)
        put(hard, run(_find, hard, max(8 * _SEARCH_SIZE, chain_size)))
        return found
    on_host, known = jax.device_get(questions), {}
    for position in counted(range(len(hard)), "grids", len(hard)):
        own = jax.tree.map(lambda x, k=hard[position]: x[k], on_host)
        # Members often share a process, and differ in the rest of the model.
        if (key := tuple(x.tobytes() for x in jax.tree.leaves(own))) not in known:
            known[key] = jax.device_get(_find(own))
        put(hard[position], known[key])
    return found
