"""Many processes at once, in bounded memory."""

from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp

from jaxdisc.base.checks import as_indices, plain, whole
from jaxdisc.base.tracing import is_eager
from jaxdisc.chain.layout import Layout, checked_mesh
from jaxdisc.methods.maxent.nodes.pinned import Grid
from jaxdisc.methods.sweep import batches, deferred, stacked

# For each automatic grid in the function, whether it is oblique, or `None` if it cannot be. Members are grouped by it,
# so that the oblique solver is compiled only if one of them needs it.
Kind = tuple[bool | None, ...]


def _as_it_is(function: Callable[..., Any], member: tuple) -> Any:
    return function(*member)


def _replayed(function: Callable[..., Any], kind: Kind, member: tuple[tuple, list[Grid]]) -> Any:
    arguments, grids = member
    return deferred.replay(
        function, arguments, [x._replace(_traced_oblique=y) for x, y in zip(grids, kind, strict=True)]
    )


def _with_grids(function: Any, batch: tuple, grids: list[Grid], layout: Layout, block: int | None) -> Any:
    """The function's results, or its next question, given each member's first grids."""
    count, members = layout.n_states, (batch, [x._replace(_traced_oblique=None) for x in grids])

    def run(kind: Kind, index: Any) -> Any:
        job = batches.Job(_replayed, (function, kind))
        return batches.run(
            job, members, index, block or batches.block_for(job.result_like(members)), layout.mesh
        )

    flags = [x._traced_oblique for x in grids]
    usual = tuple(None if x is None else False for x in flags)
    if not any(x is not None and x.any() for x in flags):
        return run(usual, range(count))
    groups: dict[Kind, list[int]] = {}
    for k in range(count):
        groups.setdefault(tuple(None if x is None else bool(x[k]) for x in flags), []).append(k)
    pieces, order, start = [], [0] * count, 0
    for kind, index in groups.items():
        # Groups are padded to a few lengths, so that another batch finds them compiled.
        length = count if kind == usual else min(4 ** -(-(len(index) - 1).bit_length() // 2), count)
        pieces.append(run(kind, index + index[:1] * (length - len(index))))
        for position, k in enumerate(index, start):
            order[k] = position
        start += length
    return batches.joined(layout, pieces, as_indices(order))


def _sweep(function: Callable[..., Any], batch: tuple, layout: Layout, block: int | None) -> Any:
    """Trace the function again for each automatic grid that it asks for, as `deferred` describes, and then run it."""
    count = layout.n_states
    if not is_eager() or jax.process_count() > 1:
        job = batches.Job(_as_it_is, (function,))
        return batches.run(
            job, batch, range(count), block or batches.block_for(job.result_like(batch)), layout.mesh
        )
    # All of it is compiled anyway, and an inner jit would hide its grids.
    while isinstance(function, jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    grids: list[Grid] = []
    while isinstance(result := _with_grids(function, batch, grids, layout, block), deferred.Question):
        grids.append(stacked.choose(result, count, block, layout.mesh))
    return result


def _is_members(node: Any) -> bool:
    """Whether a node lists the members of one array, and is not a container of several."""
    return isinstance(node, range) or (
        isinstance(node, list)
        and all(isinstance(x, Number | list) or getattr(x, "shape", None) == () for x in node)
    )


def _as_members(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(plain(leaf))


def sweep(
    function: Callable[..., Any], *batch: Any, block: int | None = None, mesh: jax.sharding.Mesh | None = None
) -> Any:
    """`jax.vmap(function)(*batch)`, compiled, a block of members at a time, and optionally over devices.

    An invalid member gives NaN and leaves the others alone. The compiled code is kept for as long as you
    pass the same function. A long batch shows its progress.

    Unlike `vmap`, it takes each member only through the stages of the automatic grid's search that it needs. For that,
    call `jd.maxent` in `function` itself or under `jax.grad`, and not inside a further `jit`, `vmap` or loop.

    Args:
        function: Takes one member of each argument, and returns a chain or any other pytree.
        *batch: Arrays or pytrees whose first dimension counts the members.
        block: How many members to work on at once. The default suits the size of a result and the
            backend; lower it if `function` builds a large chain and returns little.
        mesh: Devices to share the members among. Their number need not divide the batch.

    Example:
        >>> chains = jd.sweep(lambda rho: jd.rouwenhorst(jd.AR1(rho=rho, sigma=1), 5), jnp.linspace(0, 0.9, 100))
        >>> chains.P.shape
        (100, 5, 5)
    """
    batch = jax.tree.map(
        _as_members, tuple(jnp.asarray(x) if isinstance(x, list) else x for x in batch), is_leaf=_is_members
    )
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"The batch has leading dimensions {sorted(lengths)}: give every array the same length."
        )
    layout = Layout.of(lengths.pop(), checked_mesh(mesh))
    block = block if block is None else whole("block", block, 1)
    # A batch that is sharded over explicit axes brings its mesh along.
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(batch)]
    with jax.sharding.use_abstract_mesh(
        next((x for x in meshes if x.explicit_axes), jax.sharding.get_abstract_mesh())
    ):
        return _sweep(function, batch, layout, block)
