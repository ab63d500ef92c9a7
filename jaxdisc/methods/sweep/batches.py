"""Run a function of one member over a batch: by `vmap` in blocks, over devices, and with progress."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base.checks import as_indices
from jaxdisc.base.limits import block_elements
from jaxdisc.base.programs import heavy, program
from jaxdisc.base.progress import counted
from jaxdisc.base.tracing import is_eager
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.tabulate import map_blocks

# A batch of several blocks is run in at most this many pieces, between which progress is reported.
_PIECES = 20


class Job(NamedTuple):
    """What to do to a member.

    Attributes:
        function: Takes `options` and then a member.
        options: Its static arguments. With the function, they decide whether compiled code is used again.
    """

    function: Callable[..., Any]
    options: tuple[Hashable, ...]

    def result_like(self, members: Any) -> Any:
        """The shapes of one member's result."""
        return _call.eval_shape(self, jax.tree.map(_one_like, members))


def _one_like(x: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape[1:], x.dtype, weak_type=getattr(x, "weak_type", False))


_call: Any = jax.jit(lambda job, member: job.function(*job.options, member), static_argnums=0)


def block_for(result: Any, least: int = 128) -> int:
    """How many members to work on at once, if each takes as many numbers as its result and at least `least`."""
    return max(block_elements() // max(sum(math.prod(x.shape) for x in jax.tree.leaves(result)), least), 1)


@program("sweeping", static=3, work=heavy)
def _piece(job: Job, layout: Layout, block: int, members: Any, index: Array, start: int) -> Any:
    """The results for the members from `index[start]` on, as many as the layout has states."""
    own = index[jnp.minimum(start + jnp.arange(layout.rows[0], dtype=jnp.int32), len(index) - 1)]
    run = layout.on_each_device(
        lambda members: map_blocks(partial(_call, job), members, block), (True,), True
    )
    return jax.tree.map(lambda x: x[: layout.n_states], run(jax.tree.map(lambda x: x[own], members)))


@program("sweeping", static=1, work=heavy)
def joined(layout: Layout, pieces: Sequence[Any], order: Array | None = None) -> Any:
    """The first results of these pieces, or those at the positions `order`."""

    def join(*parts: Array) -> Array:
        whole = jnp.concatenate(parts)
        chosen = whole[: layout.n_states] if order is None else whole[order]
        return layout.place(layout.pad(chosen), True)[: layout.n_states]

    return jax.tree.map(join, *pieces)


def run(job: Job, members: Any, index: Sequence[int], block: int, mesh: Any) -> Any:
    """The stacked results for the members at these indices."""
    layout, positions = Layout.of((len(index),), mesh), as_indices(index)
    blocks = -(-len(index) // (block * layout.devices))
    if blocks == 1 or not is_eager():
        return _piece(job, layout, block, members, positions, 0)
    count = -(-blocks // -(-blocks // _PIECES))
    size = -(-len(index) // (count * layout.devices)) * layout.devices
    pieces: list[Any] = []
    for start in counted(range(0, len(index), size), "sweep", len(index)):
        pieces.append(_piece(job, Layout.of((size,), mesh), block, members, positions, start))
        # The device has this piece to work on while the host waits for the last.
        jax.block_until_ready(pieces[-2:-1])
    return joined(layout, pieces)
