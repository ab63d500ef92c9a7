"""One function applied to a batch of processes or parameters.

A plain `jax.vmap` holds the work of every member in memory at once. `sweep` maps a block of members at a time, so that
memory stays bounded, and can share the members among devices. A long batch is also cut into pieces of several blocks,
each of which is one call of a compiled program, so that progress can be shown between them.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp

from jaxdisc.base.checks import plain, whole
from jaxdisc.base.limits import block_elements
from jaxdisc.base.programs import is_eager, program
from jaxdisc.base.progress import counted
from jaxdisc.chain.layout import Layout, checked_mesh, map_blocks

# A batch of several blocks is run in at most this many pieces, between which progress is reported.
_PIECES = 20
# The fewest numbers that a member is taken to need, however small its result.
_LEAST_SIZE = 128


@lru_cache(maxsize=32)
def _on_member(function: Callable[..., Any]) -> Any:
    """The user's function, jitted so that it is traced once, both to size the blocks and to run."""
    return jax.jit(lambda member: function(*member))


def _block_for(function: Callable[..., Any], batch: tuple) -> int:
    """How many members to work on at once, if each takes as many numbers as its result."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype, weak_type=x.weak_type), batch)
    result = _on_member(function).eval_shape(one)
    size = sum(math.prod(x.shape) for x in jax.tree.leaves(result))
    return max(block_elements() // max(size, _LEAST_SIZE), 1)


@program("sweeping", static=3)
def _piece(function: Callable[..., Any], layout: Layout, block: int, batch: tuple, start: int) -> Any:
    """The results for the members from `start` on, as many as the layout has states."""
    last = len(jax.tree.leaves(batch)[0]) - 1
    # Places past the end of the batch repeat its last member.
    own = jnp.minimum(start + jnp.arange(layout.rows[0], dtype=jnp.int32), last)
    run = layout.on_each_device(
        lambda members: map_blocks(_on_member(function), members, block), (True,), True
    )
    results = run(jax.tree.map(lambda x: x[own], batch))
    return jax.tree.map(lambda x: x[: layout.n_states], results)


@program("sweeping", static=1)
def _joined(layout: Layout, pieces: Sequence[Any]) -> Any:
    """The results of these pieces in one stack, without the repeats that fill up the last piece."""

    def join(*parts: jax.Array) -> jax.Array:
        stacked = jnp.concatenate(parts)[: layout.n_states]
        return layout.place(layout.pad(stacked), True)[: layout.n_states]

    return jax.tree.map(join, *pieces)


def _divide_up(count: int, size: int) -> int:
    """`count / size`, rounded up."""
    return -(-count // size)


def _run(function: Callable[..., Any], batch: tuple, layout: Layout, block: int) -> Any:
    """The stacked results, for a layout with a state for each member."""
    members = layout.n_states
    devices = layout.devices
    blocks = _divide_up(members, block * devices)
    if blocks == 1 or not is_eager():
        return _piece(function, layout, block, batch, 0)
    # The pieces are equally large, so that they share one compiled program.
    blocks_per_piece = _divide_up(blocks, _PIECES)
    n_pieces = _divide_up(blocks, blocks_per_piece)
    size = _divide_up(members, n_pieces * devices) * devices
    pieces: list[Any] = []
    for start in counted(range(0, members, size), "sweep", members):
        pieces.append(_piece(function, Layout.of((size,), layout.mesh), block, batch, start))
        # The device has this piece to work on while the host waits for the one before.
        jax.block_until_ready(pieces[-2:-1])
    return _joined(layout, pieces)


def _is_members(node: Any) -> bool:
    """Whether a node lists the members of one array, and is not a container of several."""
    if isinstance(node, list):
        return all(isinstance(x, Number | list) or getattr(x, "shape", None) == () for x in node)
    return isinstance(node, range)


def _as_members(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(plain(leaf))


def sweep(
    function: Callable[..., Any], *batch: Any, block: int | None = None, mesh: jax.sharding.Mesh | None = None
) -> Any:
    """`jax.vmap(function)(*batch)`, compiled, a block of members at a time, and optionally over devices.

    An invalid member gives NaN and leaves the others alone. A new function is compiled, so in a loop pass the same one,
    with whatever changes in the batch. A long batch shows its progress.

    Args:
        function: Takes one member of each argument, and returns a chain or any other pytree.
        *batch: Arrays or pytrees whose first dimension counts the members.
        block: How many members to work on at once. The default suits the size of a result and the
            backend; lower it if `function` builds a large chain and returns little.
        mesh: Devices to share the members among. Their number need not divide the batch.

    Examples:
        >>> chains = jd.sweep(lambda rho: jd.rouwenhorst(jd.AR1(rho=rho, sigma=1), 5), jnp.linspace(0, 0.9, 100))
        >>> chains.P.shape
        (100, 5, 5)
    """
    batch = tuple(jnp.asarray(x) if isinstance(x, list) else x for x in batch)
    batch = jax.tree.map(_as_members, batch, is_leaf=_is_members)
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    has_no_members = () in lengths or (0,) in lengths
    if len(lengths) != 1 or has_no_members:
        raise ValueError(
            f"The batch has leading dimensions {sorted(lengths)}: give every array the same length."
        )
    layout = Layout.of(lengths.pop(), checked_mesh(mesh))
    if block is not None:
        block = whole("block", block, 1)
    # A batch that is sharded over explicit axes brings its mesh along.
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(batch)]
    explicit = [x for x in meshes if x.explicit_axes]
    abstract_mesh = explicit[0] if explicit else jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(abstract_mesh):
        return _run(function, batch, layout, block or _block_for(function, batch))
