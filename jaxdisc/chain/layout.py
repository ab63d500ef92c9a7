"""How a chain's arrays are indexed, and how they are spread over devices.

Factor `k` holds `p_k(next index on axis k | current state)`. Its dimensions are, in order: one per
axis of the current state, of length one where it does not depend on that axis; one for each axis in
`given[k]`, whose *next* index it conditions on; and the next index on axis `k`.

The age of a long life cycle only ever goes up by one. Its factor is *implied*: its last dimension has length one, and
holds the chance of that one move.

A *sparse* chain has one axis and two factors of shape `(rows, k)`: each row's probabilities, and the
indices of the states that they lead to. A successor that is listed twice gets the sum.

On a mesh, the first few axes of the current state are merged into one dimension of *slabs*, which is
padded to a multiple of the device count and split among the devices. The last axis runs fastest, so
the padding is at the end of the flat state index.

Read `Layout` first. The second section fills arrays in that layout, and is what the methods build their chains with.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.programs import divide_up, explicit_axes, program

# --- Indices and devices ---


def checked_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices with automatic axis types, whatever types the user's mesh has."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh={mesh!r} is not a mesh: pass jax.sharding.Mesh(jax.devices(), 'states').")
    return Mesh(mesh.devices, mesh.axis_names)


def unravel(index: Array, shape: Sequence[int]) -> list[Array]:
    """The index on each axis of a flat index that is known to be in range."""
    indices = []
    for size in reversed(shape[1:]):
        divisor = xp.asarray(size, index.dtype)
        if xp.on_host:
            index, rest = divmod(index, divisor)
        else:
            # JAX's own `divmod` also allows for negative numbers, at three times the cost.
            index, rest = lax.div(index, divisor), lax.rem(index, divisor)
        indices.append(rest)
    return [index, *reversed(indices)]


def ravel(indices: Sequence[Array], shape: Sequence[int]) -> Array:
    """The flat index into an array of `shape`. Dimensions of length one ignore their index."""
    flat = xp.zeros_like(indices[0])
    for index, size in zip(indices, shape, strict=True):
        if size > 1:
            flat = flat * size + index
    return flat


@dataclass(frozen=True)
class Layout:
    """The static part of a chain.

    Attributes:
        shape: The number of points on each axis.
        given: For each axis, the axes whose next index its factor conditions on.
        mesh: The devices that share the states, or `None` for one device.
        age: The axis that counts the ages of a life cycle. After the last, those who replace them are drawn afresh.
        permanent: The axes of types, which never change, or only at birth.
        lotteries: Axes whose rows are known to have mass on two neighbouring nodes at most, which speeds up products.
        sparse: Whether the factors are `(probabilities, successors)`.
        by_variable: Whether the grid was asked for with an axis for each variable, however the variables move.
        usual_reach: For each factor, how many leading axes it depends on for most parameters, though its shape allows
            for more. If it is given, a product checks at run time whether the factors keep to it.
    """

    shape: tuple[int, ...]
    given: tuple[tuple[int, ...], ...]
    mesh: Mesh | None = None
    age: int | None = None
    permanent: tuple[int, ...] = ()
    lotteries: tuple[int, ...] = ()
    sparse: bool = False
    by_variable: bool = False
    usual_reach: tuple[int, ...] = ()

    @classmethod
    def of(cls, shape: Sequence[int], mesh: Mesh | None = None) -> "Layout":
        """The layout of a chain whose axes move independently, given the current state."""
        return cls(tuple(shape), ((),) * len(shape), mesh)

    def only(self, axes: Sequence[int]) -> "Layout":
        """The layout of some axes by themselves, on one device."""

        def renumbered(some: Sequence[int]) -> tuple[int, ...]:
            return tuple(axes.index(axis) for axis in some if axis in axes)

        given = tuple(renumbered(self.given[k]) for k in axes)
        age = None if self.age is None or self.age not in axes else axes.index(self.age)
        return Layout(tuple(self.shape[k] for k in axes), given, age=age)

    @cached_property
    def n_states(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def suits_host(self) -> bool:
        """Whether a plain call works on the chain in NumPy."""
        most_states = thresholds.DENSE if self.lotteries or self.sparse else thresholds.HOST
        return self.mesh is None and self.n_states <= most_states

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @cached_property
    def split(self) -> int:
        """How many leading axes form the slabs: the fewest that waste under an eighth on padding."""
        for count in range(1, len(self.shape)):
            slabs = math.prod(self.shape[:count])
            padding = -slabs % self.devices
            if 8 * padding < slabs:
                return count
        return len(self.shape)

    @property
    def slabs(self) -> int:
        """The number of slabs, without the padding."""
        return math.prod(self.shape[: self.split])

    @cached_property
    def rows(self) -> tuple[int, ...]:
        """The dimensions of the current state, padding included."""
        padding = -self.slabs % self.devices
        return (self.slabs + padding, *self.shape[self.split :])

    @property
    def order(self) -> list[int]:
        """The axes in an order in which each comes after those that it conditions on."""
        return sorted(range(len(self.shape)), key=lambda k: len(self.given[k]))

    @property
    def implies_age(self) -> bool:
        """Whether a chain that is built in this layout gets an implied factor for its age."""
        return self.age is not None and self.mesh is None and self.shape[self.age] > thresholds.AGES

    def implied(self, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """The axes whose factors are implied, given the shapes of all factors."""
        return tuple(k for k, size in enumerate(self.shape) if shapes[k][-1] == 1 < size and not self.sparse)

    def chances(self, factors: Sequence[Array]) -> Sequence[Array]:
        """The factors that hold probabilities, one for each axis."""
        return factors[: len(self.shape)]

    def dim_of(self, axis: int) -> int:
        """The dimension of `rows` that holds an axis. The axes that form the slabs share the first."""
        return max(axis - self.split + 1, 0)

    def dims(self, parents: Sequence[int]) -> tuple[int, ...]:
        """The current-state dimensions of a factor that depends on the axes `parents`."""
        used = {self.dim_of(axis) for axis in parents}
        return tuple(size if dim in used else 1 for dim, size in enumerate(self.rows))

    def indices(self, row: Sequence[Array]) -> list[Array]:
        """The index on each axis, from one on each dimension of `rows`. Padding repeats the last slab."""
        slab = xp.minimum(row[0], self.slabs - 1)
        return [*unravel(slab, self.shape[: self.split]), *row[1:]]

    def pad(self, flat: Array) -> Array:
        """Extend an array over the states with zeros for the padding."""
        extra = math.prod(self.rows) - self.n_states
        return xp.pad(flat, [(0, extra)] + [(0, 0)] * (flat.ndim - 1)) if extra else flat

    def gather(self, padded: Array, axis: int = 0) -> Array:
        """An array over the states on every device, without the padding."""
        if self.mesh is None:
            return padded
        return lax.slice_in_dim(_whole(self, padded), 0, self.n_states, axis=axis)

    def scatter(self, flat: Array) -> Array:
        """An array over the states, padded and spread over the devices."""
        padded = self.pad(flat)
        return jax.sharding.reshard(padded, self.spec(True)) if explicit_axes() else self.place(padded, True)

    def unmerge(self, factor: Array) -> Array:
        """A factor with one dimension per axis of the current state, as it is without a mesh."""
        if self.mesh is None:
            return factor
        leading = self.shape[: self.split] if len(factor) > 1 else (1,) * self.split
        return _whole(self, factor)[: self.slabs].reshape(leading + factor.shape[1:])

    def spec(self, sharded: bool) -> PartitionSpec:
        """Split on the first dimension, or copied to every device."""
        return PartitionSpec(self.mesh.axis_names) if sharded and self.mesh else PartitionSpec()

    def place(self, array: Array, sharded: bool) -> Array:
        """Constrain an array to `spec(sharded)`."""
        if self.mesh is None:
            return array
        return lax.with_sharding_constraint(array, NamedSharding(self.mesh, self.spec(sharded)))

    def on_each_device(
        self, function: Callable[..., object], inputs: Any, outputs: Any
    ) -> Callable[..., Any]:
        """Run `function` on each device's own slabs. `inputs` and `outputs` say what is sharded."""
        if self.mesh is None:
            return function
        in_specs, out_specs = jax.tree.map(self.spec, (inputs, outputs))
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )


@program(static=1)
def _whole(layout: Layout, array: Array) -> Array:
    """A copy of the whole array on every device."""
    return layout.place(array, False)


def small(layout: Layout, *_: object) -> bool:
    """The `host` of a program whose first argument is a layout."""
    return layout.suits_host


# --- Filling the factors row by row ---
# The rows are batched with `vmap`, in blocks that bound the memory, and each device works on its own slabs.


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
    blocks = divide_up(count, max(block, 1))
    if blocks <= 1:
        return jax.vmap(function)(rows)
    size = divide_up(count, blocks)
    # The last block is filled up with copies of the last row.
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
        # The blocks are of one size, which cuts the longest factor evenly. Each belongs to one factor, its owner.
        most_blocks = divide_up(max(counts), block)
        size = divide_up(max(counts), most_blocks)
        blocks = [divide_up(count, size) for count in counts]
        owners = jnp.concatenate([jnp.full(number, k, jnp.int32) for k, number in enumerate(blocks)])
        starts = jnp.concatenate([size * jnp.arange(number, dtype=jnp.int32) for number in blocks])

        # Reverse mode would otherwise keep every branch's intermediates for every block.
        @partial(jax.checkpoint, prevent_cse=False)
        def make_block(owner: Array, start: Array) -> Any:
            rows = start + jnp.arange(size, dtype=jnp.int32)
            last_row = jnp.asarray(counts, jnp.int32)[owner] - 1
            rows = jnp.minimum(rows, last_row)
            return lax.switch(owner, [jax.vmap(make) for make in makers], rows)

        results = lax.map(lambda job: jax.vmap(finish)(make_block(*job)), (owners, starts))
        results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)
        lengths = [number * size for number in blocks]
    offsets = [sum(lengths[:k]) for k in range(len(counts))]
    spans = [slice(offset, offset + count) for offset, count in zip(offsets, counts, strict=True)]
    return [jax.tree.map(itemgetter(span), results) for span in spans]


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
        shapes = {}
        for k in factors:
            own_slabs = len(slabs) if sharded[k] else 1
            given_sizes = [layout.shape[axis] for axis in layout.given[k]]
            shapes[k] = (own_slabs, *dims[k][1:], *given_sizes)

        def make(k: int, row: Array) -> Any:
            index = unravel(row, shapes[k])
            slab = slabs[0] + index[0] if sharded[k] else index[0]
            now = layout.indices([slab, *index[1:rank]])
            ahead = index[rank:]
            return factors[k].make(now, ahead)

        filled = {}
        for width in sorted({layout.shape[k] for k in factors}):
            axes = [k for k in factors if layout.shape[k] == width]
            counts = [math.prod(shapes[k]) for k in axes]
            rows_per_block = max(block // width, 8)
            parts = _fill_group([partial(make, k) for k in axes], counts, finish, rows_per_block)
            for k, part in zip(axes, parts, strict=True):
                filled[k] = jax.tree.map(lambda x, k=k: x.reshape(shapes[k] + x.shape[1:]), part)
        return filled

    slabs = jnp.arange(layout.rows[0], dtype=jnp.int32)
    return layout.on_each_device(fill, (True,), sharded)(slabs)


def along_rows(layout: Layout, vectors: Sequence[Array], slabs: Array | None = None) -> list[Array]:
    """A vector for each axis, shaped to broadcast to the layout's rows, or to these slabs of them."""
    rank = len(layout.rows)
    split = layout.split
    leading = list(vectors[:split])
    if layout.mesh is not None:
        if slabs is None:
            slabs = jnp.arange(layout.rows[0], dtype=jnp.int32)
        index = layout.indices([slabs])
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
            axes = [0 if layout.dim_of(k) == dim else None for k in range(len(vectors))]
            mapped = jax.vmap(mapped, (axes,))
        results = mapped([x.reshape(-1) for x in along_rows(layout, vectors, slabs)])
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(layout.rows) :]), results)

    slabs = jnp.arange(layout.rows[0], dtype=jnp.int32)
    return layout.on_each_device(fill, (True, False), True)(slabs, list(vectors))


@lru_cache(maxsize=256)
def chain_bytes(layout: Layout, parents: tuple[tuple[int, ...], ...], itemsize: int) -> float:
    """The bytes that the states and the factors take on one device. `parents` has each factor's `Rows.parents`."""
    # A state takes a value for each axis, and four bytes for its count of matched moments.
    total = layout.n_states * (len(layout.shape) * itemsize + 4) / layout.devices
    for k, axes in enumerate(parents):
        dims = layout.dims(axes)
        entries = math.prod(dims) * math.prod(layout.shape[g] for g in (*layout.given[k], k))
        if k == layout.age and layout.implies_age:
            entries = math.prod(dims)
        sharing_devices = layout.devices if dims[0] > 1 else 1
        total += entries * itemsize / sharing_devices
    return total
