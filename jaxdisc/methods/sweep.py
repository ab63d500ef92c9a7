"""One function applied to a batch of processes or parameters.

A plain `jax.vmap` holds the work of every member in memory at once. `sweep` maps a block of members at a time, so that
memory stays bounded, and can share the members among devices. A long batch is also cut into pieces of several blocks,
each of which is one call of a compiled program, so that progress can be shown between them.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdisc.base import kept
from jaxdisc.base.checks import is_traced, plain, whole
from jaxdisc.base.limits import SLIGHT, block_elements, format_bytes, platform, unused
from jaxdisc.base.programs import divide_up, program
from jaxdisc.base.progress import counted
from jaxdisc.base.unstable import is_eager, needed
from jaxdisc.chain.layout import Layout, checked_mesh, map_blocks

# A batch of several blocks is run in at most this many pieces, between which progress is reported.
_PIECES = 20
# The fewest numbers that a member is taken to need, however small its arrays.
_LEAST_SIZE = 128


@dataclass(frozen=True)
class _OnMember:
    """The user's function of one member. It equals an earlier one, and so shares its program, only on the same data."""

    function: Callable[..., object]
    fingerprint: Hashable
    jitted: Any = field(compare=False)


def _inner(jaxpr: Any) -> Iterator[Any]:
    """The traced functions that this one calls, such as the bodies of its loops."""
    for step in jaxpr.eqns:
        for value in jax.tree.leaves(list(step.params.values())):
            if isinstance(inner := getattr(value, "jaxpr", value), needed("Jaxpr")):
                yield inner


def _largest_array(jaxpr: Any) -> int:
    """The most numbers in any array that a traced function makes, inside its loops and branches too."""
    own = (math.prod(getattr(x.aval, "shape", ())) for step in jaxpr.eqns for x in step.outvars)
    return max(itertools.chain(own, map(_largest_array, _inner(jaxpr))), default=0)


class _Needs(NamedTuple):
    """What one member needs: the numbers in its largest array or its result, and the bytes of that result."""

    size: int
    result_bytes: int


@lru_cache(maxsize=32)
def _needs(
    on_member: _OnMember, structure: jax.tree_util.PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...]
) -> _Needs:
    """The needs of a member with this structure and these leaves, from a trace of the function."""
    traced = on_member.jitted.trace(structure.unflatten(leaves))
    results = jax.tree.leaves(traced.out_info)
    size = max(sum(x.size for x in results), _largest_array(traced.jaxpr.jaxpr), _LEAST_SIZE)
    return _Needs(size, sum(x.size * x.dtype.itemsize for x in results))


def _require_room(layout: Layout, result_bytes: int, copies: int) -> None:
    """Refuse a sweep whose results cannot be held, which it needs this many copies of at its peak."""
    total = layout.n_states * result_bytes
    # Virtual CPU devices share the machine's memory.
    per_device = copies * total / (1 if platform() == "cpu" else layout.devices)
    if total > SLIGHT and per_device > (room := unused()):
        raise ValueError(
            f"The results of {layout.n_states:,} members take {format_bytes(total)}, and stacking them needs "
            f"{format_bytes(per_device)} per device, but {format_bytes(room)} is left. Return less from the function, "
            f"such as a moment in place of P, or sweep at most {int(0.9 * layout.n_states * room / per_device):,} "
            "members at a time."
        )


@program(static=3)
def _piece(on_member: _OnMember, layout: Layout, block: int, batch: tuple, start: int) -> Any:
    """The results for the members from `start` on, as many as the layout has states."""
    last = len(jax.tree.leaves(batch)[0]) - 1
    # Places past the end of the batch repeat its last member.
    own = jnp.minimum(start + jnp.arange(layout.rows[0], dtype=jnp.int32), last)
    run = layout.on_each_device(lambda members: map_blocks(on_member.jitted, members, block), (True,), True)
    results = run(jax.tree.map(lambda x: x[own], batch))
    return jax.tree.map(lambda x: x[: layout.n_states], results)


@program(static=1)
def _joined(layout: Layout, pieces: Sequence[object]) -> Any:
    """The results of these pieces in one stack, without the repeats that fill up the last piece."""

    def join(*parts: jax.Array) -> jax.Array:
        stacked = jnp.concatenate(parts)[: layout.n_states]
        return layout.place(layout.pad(stacked), True)[: layout.n_states]

    return jax.tree.map(join, *pieces)


def _run(function: Callable[..., object], batch: tuple, layout: Layout, block: int | None) -> Any:
    """The stacked results, for a layout with a state for each member."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype, weak_type=x.weak_type), batch)
    # A new jitted function is traced anew, which shows whether data that it reads have changed since the last sweep.
    jitted = jax.jit(lambda member: function(*member))
    trace = jitted.trace(one).jaxpr
    on_member = _OnMember(function, object() if is_traced(trace.consts) else kept.fingerprint(trace), jitted)
    needs = _needs(on_member, jax.tree.structure(one), tuple(jax.tree.leaves(one)))
    block = block or max(block_elements() // needs.size, 1)
    members = layout.n_states
    devices = layout.devices
    blocks = divide_up(members, block * devices)
    if is_eager():
        # Pieces are held until they have been joined.
        _require_room(layout, needs.result_bytes, copies=1 if blocks == 1 else 2)
    if blocks == 1 or not is_eager():
        return _piece(on_member, layout, block, batch, 0)
    # The pieces are equally large, so that they share one compiled program.
    blocks_per_piece = divide_up(blocks, _PIECES)
    n_pieces = divide_up(blocks, blocks_per_piece)
    size = divide_up(members, n_pieces * devices) * devices
    pieces: list[object] = []
    for start in counted(range(0, members, size), "sweep", members):
        pieces.append(_piece(on_member, Layout.of((size,), layout.mesh), block, batch, start))
        # The device has this piece to work on while the host waits for the one before.
        jax.block_until_ready(pieces[-2:-1])
    return _joined(layout, pieces)


def _is_members(node: object) -> bool:
    """Whether a node lists the members of one array, and is not a container of several."""
    if isinstance(node, list):
        return all(isinstance(x, Number | list) or getattr(x, "shape", None) == () for x in node)
    return isinstance(node, range)


def _as_members(leaf: object) -> Array:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(plain(leaf))


def sweep(
    function: Callable[..., object],
    *batch: Any,
    block: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Any:
    """`jax.vmap(function)(*batch)`, compiled, a block of members at a time, and optionally over devices.

    An invalid member gives NaN and leaves the others alone. A new function is compiled, as is one that reads data
    that have changed. So in a loop pass the same one, with whatever changes in the batch.
    A long batch shows its progress.

    Args:
        function: Takes one member of each argument, and returns a chain or any other pytree.
        *batch: Arrays or pytrees whose first dimension counts the members.
        block: How many members to work on at once. The default suits the backend, and the largest array that
            `function` makes.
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
        return _run(function, batch, layout, block)
