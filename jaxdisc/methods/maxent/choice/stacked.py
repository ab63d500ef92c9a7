"""The automatic grids of a batch of processes. All take the first stage together, and only the hard ones go on."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.limits import for_accelerator
from jaxdisc.base.progress import counted
from jaxdisc.methods import batches
from jaxdisc.methods.maxent.choice import automatic
from jaxdisc.methods.maxent.choice.automatic import Found
from jaxdisc.methods.maxent.choice.deferred import Question
from jaxdisc.methods.maxent.choice.refine import uneven

# On an accelerator, more hard members than this go through all the stages together, in multiples of it.
_FEW = 32
# About how many numbers the first stage holds for a member.
_SEARCH_SIZE = 1024


def _stackable(question: Question, found: Found) -> Found:
    """The arrays that every member has, whichever stage it ended at."""
    grid = found.grid
    if grid.bends is None and automatic.may_bend(question.process, question.shape):
        grid = grid._replace(bends=jnp.zeros_like(grid.spans[:, 0]))
    return Found(grid, found.zeros, found.oblique)


def _find(question: Question, *reached: automatic.Reached) -> Found:
    return _stackable(
        question, automatic.find(question.shape, question.moments, uneven.SHARE, question.process, *reached)
    )


def _first_stage(question: Question) -> tuple[Found, Array]:
    """The grid after the first stage, and whether a later one is wanted."""
    wanted = [jnp.asarray(False)]

    def put_off(flag: Array) -> bool:
        wanted.append(flag)
        return False

    return _find(question, put_off), jnp.stack(wanted).any()


def choose(questions: Question, count: int, most: int | None, mesh: Any) -> Found:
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

    def put(index: Any, better: Found) -> None:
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
