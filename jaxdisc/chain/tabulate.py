"""Fill a chain's factors row by row: batched with `vmap`, in blocks, and on each device's own slabs."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.chain.layout import Layout, unravel


class Rows(NamedTuple):
    """The rows of one factor.

    Attributes:
        parents: The axes of the current state that they depend on.
        make: Takes the current index on every axis and the next index on each given axis, and returns
            a pytree for that row. Indices that the rows do not depend on are zero.
    """

    parents: tuple[int, ...]
    make: Callable[[list[Array], list[Array]], Any]


def map_blocks(function: Callable[[Any], Any], rows: Any, block: int) -> Any:
    """`vmap(function)(rows)`, at most `block` rows at a time, with a single copy of `function` compiled."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count // max(block, 1))
    if blocks <= 1:
        return jax.vmap(function)(rows)
    size = -(-count // blocks)
    padded = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda x: x[padded], rows))
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:count], results)


def _fill_group(makers: list[Callable], counts: list[int], finish: Callable, block: int) -> list[Any]:
    """Evaluate factors of equal width in one loop, so that `finish` is compiled once for all of them."""
    if sum(counts) <= block:
        made = [
            jax.vmap(make)(jnp.arange(count, dtype=jnp.int32))
            for make, count in zip(makers, counts, strict=True)
        ]
        results = jax.vmap(finish)(jax.tree.map(lambda *parts: jnp.concatenate(parts), *made))
        lengths = counts
    else:
        size = -(-max(counts) // -(-max(counts) // block))
        blocks = [-(-count // size) for count in counts]
        owners = jnp.concatenate([jnp.full(number, k, jnp.int32) for k, number in enumerate(blocks)])
        starts = jnp.concatenate([size * jnp.arange(number, dtype=jnp.int32) for number in blocks])

        # Reverse mode would otherwise keep every branch's intermediates for every block.
        @partial(jax.checkpoint, prevent_cse=False)
        def make_block(owner: Array, start: Array) -> Any:
            rows = jnp.minimum(
                start + jnp.arange(size, dtype=jnp.int32), jnp.asarray(counts, jnp.int32)[owner] - 1
            )
            return lax.switch(owner, [jax.vmap(make) for make in makers], rows)

        results = lax.map(lambda job: jax.vmap(finish)(make_block(*job)), (owners, starts))
        results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)
        lengths = [number * size for number in blocks]
    offsets = [sum(lengths[:k]) for k in range(len(counts))]
    return [
        jax.tree.map(lambda x, a=a, b=a + count: x[a:b], results)
        for a, count in zip(offsets, counts, strict=True)
    ]


def tabulate(
    layout: Layout, factors: dict[int, Rows], block: int, finish: Callable[[Any], Any] = lambda row: row
) -> dict[int, Any]:
    """`finish(make(row))` for every distinct row of the factors of the given axes.

    Each leaf of a result has the factor's dimensions in front. `block` is the most transition
    probabilities to work on at once.
    """
    dims = {k: layout.dims(rows.parents) for k, rows in factors.items()}
    sharded = {k: dims[k][0] > 1 for k in factors}

    def fill(slabs: Array) -> dict[int, Any]:
        rank = len(layout.rows)
        shapes = {
            k: (len(slabs) if sharded[k] else 1, *dims[k][1:], *(layout.shape[g] for g in layout.given[k]))
            for k in factors
        }

        def make(k: int, row: Array) -> Any:
            index = unravel(row, shapes[k])
            slab = slabs[0] + index[0] if sharded[k] else index[0]
            return factors[k].make(layout.indices([slab, *index[1:rank]]), index[rank:])

        filled = {}
        for width in sorted({layout.shape[k] for k in factors}):
            axes = [k for k in factors if layout.shape[k] == width]
            counts = [math.prod(shapes[k]) for k in axes]
            parts = _fill_group([partial(make, k) for k in axes], counts, finish, max(block // width, 8))
            for k, part in zip(axes, parts, strict=True):
                filled[k] = jax.tree.map(lambda x, k=k: x.reshape(shapes[k] + x.shape[1:]), part)
        return filled

    return layout.on_each_device(fill, (True,), sharded)(jnp.arange(layout.rows[0], dtype=jnp.int32))


def along_rows(layout: Layout, vectors: Sequence[Array], slabs: Array | None = None) -> list[Array]:
    """A vector for each axis, shaped to broadcast to the layout's rows, or to these slabs of them."""
    rank, split = len(layout.rows), layout.split
    leading = list(vectors[:split])
    if layout.mesh is not None:
        index = layout.indices([jnp.arange(layout.rows[0], dtype=jnp.int32) if slabs is None else slabs])
        leading = [x[i] for x, i in zip(leading, index, strict=True)]
    dims = [0] * split + list(range(1, rank))
    return [
        x.reshape([-1 if other == dim else 1 for other in range(rank)])
        for x, dim in zip([*leading, *vectors[split:]], dims, strict=True)
    ]


def over_states(layout: Layout, vectors: Sequence[Array], function: Callable[[list[Array]], Any]) -> Any:
    """`function` of each axis's entry of its vector, for each state and the padding, on the device that owns it."""

    def fill(slabs: Array, vectors: Sequence[Array]) -> Any:
        mapped: Any = jax.jit(function)
        for dim in reversed(range(len(layout.rows))):
            axes = [0 if max(k - layout.split + 1, 0) == dim else None for k in range(len(vectors))]
            mapped = jax.vmap(mapped, (axes,))
        results = mapped([x.reshape(-1) for x in along_rows(layout, vectors, slabs)])
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(layout.rows) :]), results)

    slabs = jnp.arange(layout.rows[0], dtype=jnp.int32)
    return layout.on_each_device(fill, (True, False), True)(slabs, list(vectors))


@lru_cache(maxsize=256)
def chain_bytes(layout: Layout, parents: tuple[tuple[int, ...], ...], itemsize: int) -> float:
    """What the states and the factors take on one device."""
    total = layout.n_states * (len(layout.shape) * itemsize + 4) / layout.devices
    for k, axes in enumerate(parents):
        dims = layout.dims(axes)
        entries = math.prod(dims) * math.prod(layout.shape[g] for g in (*layout.given[k], k))
        total += entries * itemsize / (layout.devices if dims[0] > 1 else 1)
    return total
