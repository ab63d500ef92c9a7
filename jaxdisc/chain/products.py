"""`P @ v` and `d @ P` without `P`: contract the factors a few axes at a time.

The working tensor starts with one dimension per next index. Each step trades the next indices of some
factors for the current indices that they depend on. `push` runs the transposed steps in reverse.

For example, with two axes of which the first moves by itself,

    (P @ v)[a, b] = sum over b' of p_2(b' | a, b) * (sum over a' of p_1(a' | a) * v[a', b']),

and neither sum needs an array with as many entries as `P`.

Start at `expect`, `push` and `dense`, in the last section. `_Plan`, before them, chooses the order of the steps, and
the first section carries out one step. The two sections in between are shortcuts for sparse chains and for lotteries.
Throughout, `block` is about the most elements to work on at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.programs import program
from jaxdisc.chain.layout import Layout, map_blocks, ravel, unravel

# --- One step of a product ---
# A step applies the factors that depend on the same axes, as blocked matrix products.
#
# Factors have shape `(batch, rows, n_k)`. Together they act like their row-wise Kronecker product, which
# is never formed whole: it is split in two, the left part goes into a matrix product, and the right part
# is applied to the result.


# Products do less per element than the solver does, so they take larger blocks.
_BLOCKS_PER_PRODUCT = 2


def _row_kron(factors: Sequence[Array]) -> Array:
    """The Kronecker product along the last dimension."""
    if len(factors) == 1:
        return factors[0]
    half = len(factors) // 2
    left, right = _row_kron(factors[:half]), _row_kron(factors[half:])
    product = left[..., :, None] * right[..., None, :]
    return product.reshape(*product.shape[:-2], -1)


def _best_cut(widths: Sequence[int], columns: int) -> tuple[int, int]:
    """How many factors go left, and the elements held per row, for the split that holds the fewest."""

    def held(cut: int) -> int:
        return math.prod(widths[:cut]) + math.prod(widths[cut:]) * columns

    # Counting down settles a tie in favour of more factors on the left.
    best = min(range(len(widths), 0, -1), key=held)
    return best, held(best)


def _nearest_divisor(size: int, target: float) -> int:
    """The divisor of `size` nearest to `target`, in ratio."""
    small = [d for d in range(1, math.isqrt(size) + 1) if size % d == 0]
    large = [size // d for d in small]
    return min(small + large, key=lambda d: abs(math.log(d / target)))


def _forward(cut: int, factors: Sequence[Array], values: Array) -> Array:
    """Sum over the next indices: the factors before `cut` by a matrix product, and the rest entry by entry."""
    left = _row_kron(factors[:cut])
    batch, rows, width = left.shape
    partial_sums = xp.matmul(left, values.reshape(batch, width, -1))
    if cut == len(factors):
        return partial_sums
    right = _row_kron(factors[cut:])
    partial_sums = partial_sums.reshape(batch, rows, right.shape[-1], -1)
    return (partial_sums * right[..., None]).sum(2)


def _backward(cut: int, factors: Sequence[Array], mass: Array) -> Array:
    """The transpose of `_forward`: spread each row's mass over the next indices."""
    batch, _, columns = mass.shape
    spread = _row_kron([*factors[cut:], mass])
    moved = xp.matmul(_row_kron(factors[:cut]).mT, spread)
    return moved.reshape(batch, -1, columns)


def _chunks(tree: Any, size: int) -> Any:
    """The arrays of a pytree, with their first dimension cut into chunks of `size`."""
    return jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), tree)


def _forgetful(step: Callable[..., Any]) -> Callable[..., Any]:
    """A step whose intermediates reverse mode does not keep, since each is as large as a block times the columns."""
    return step if xp.on_host else jax.checkpoint(step, prevent_cse=False)


def _apply_factors(factors: Sequence[Array], operand: Array, block: int, transpose: bool) -> Array:
    """Map `(batch, prod n_k, columns)` to `(batch, rows, columns)`, or back with `transpose`."""
    batch, rows, _ = factors[0].shape
    columns = operand.shape[-1]
    widths = [factor.shape[-1] for factor in factors]
    cut, per_row = _best_cut(widths, columns)
    whole: Callable[..., Array] = partial(_backward if transpose else _forward, cut)
    # A matrix product needs a hundred or so rows to run at full speed.
    target = max(_BLOCKS_PER_PRODUCT * block / per_row, 128)
    if len(factors) == 1 or batch * rows <= 2 * target:
        return whole(factors, operand)
    whole = _forgetful(whole)
    if rows <= 2 * target:
        # A block holds all the rows of several members of the batch.
        members = _nearest_divisor(batch, target / rows)
        result = loops.each(lambda job: whole(*job), _chunks((factors, operand), members))
        return result.reshape(batch, -1, columns)

    # Every block of rows passes over the whole operand, so these blocks are larger still.
    size = _nearest_divisor(rows, 4 * target)

    def one_batch(job: tuple[Sequence[Array], Array]) -> Array:
        """One member of the batch, `size` rows at a time."""
        own_factors, own_operand = job
        parts = [part[:, None] for part in _chunks(list(own_factors), size)]
        if not transpose:
            return loops.each(lambda part: whole(part, own_operand[None]), parts).reshape(rows, columns)

        def add_block(total: Array, piece: tuple[Sequence[Array], Array]) -> tuple[Array, None]:
            part, mass = piece
            return total + whole(part, mass)[0], None

        start = xp.zeros((math.prod(widths), columns), operand.dtype)
        masses = _chunks(own_operand, size)[:, None]
        total, _ = loops.scan(add_block, start, (parts, masses))
        return total

    return loops.each(one_batch, (factors, operand))


# --- Sparse chains ---
# A sparse chain lists each row's successors. Its factors are `(probabilities, successors)`.


# The successors are known to be valid indices, so JAX need not check them.
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _blocks(arrays: tuple[Array, ...], block: int, columns: int) -> list[Array]:
    """Arrays over the rows, cut into equal blocks. Only if no size near the target divides them are they padded."""
    count, width = arrays[0].shape
    target = min(max(block // max(width * columns, 1), 8), count)
    size = _nearest_divisor(count, target)
    if not target / 4 <= size <= 4 * target:
        size = target
        arrays = tuple(xp.pad(x, ((0, -count % size), (0, 0))) for x in arrays)
    return [x.reshape(len(x) // size, size, x.shape[1]) for x in arrays]


def _added(total: Array, index: Array, values: Array) -> Array:
    """`total` with `values` added at `index`. Repeats add up. The host works in place."""
    if not xp.on_host:
        return total.at[index].add(values, **_IN_RANGE)
    for column in range(total.shape[1]):
        total[:, column] += xp.bincount(index.ravel(), values[..., column].ravel(), len(total))
    return total


def _sparse_expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`, for values of shape `(J, M)`."""

    def local(factors: tuple[Array, ...], values: Array) -> Array:
        def rows(part: list[Array]) -> Array:
            chances, successors = part
            ahead = values[successors] if xp.on_host else values.at[successors].get(**_IN_RANGE)
            return (chances.astype(values.dtype)[..., None] * ahead).sum(1)

        found = loops.each(_forgetful(rows), _blocks(factors, block, values.shape[1]))
        return found.reshape(-1, values.shape[1])[: len(factors[0])]

    result = layout.on_each_device(local, (True, False), True)(factors, values)
    return layout.place(result, False)[: len(values)]


def _sparse_push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`P.T @ mass`, for mass of shape `(rows, M)`, padding included."""

    def rows(total: Array, part: list[Array]) -> tuple[Array, None]:
        chances, successors, own_mass = part
        flows = chances.astype(total.dtype)[..., None] * own_mass[:, None]
        return _added(total, successors, flows), None

    def local(factors: tuple[Array, ...], mass: Array) -> Array:
        start = xp.zeros((layout.n_states, mass.shape[1]), mass.dtype)
        blocks = _blocks((*factors, mass), block, mass.shape[1])
        moved, _ = loops.scan(_forgetful(rows), start, blocks)
        return moved if layout.mesh is None else lax.psum(moved, layout.mesh.axis_names)

    return layout.on_each_device(local, (True, True), False)(factors, mass)


def _sparse_matrix(layout: Layout, factors: tuple[Array, ...]) -> Array:
    """The `(J, J)` matrix."""
    chances, successors = map(layout.gather, factors)
    matrix = xp.zeros((layout.n_states, layout.n_states), chances.dtype)
    rows = xp.arange(len(chances), dtype=xp.int32)
    if not xp.on_host:
        return matrix.at[rows[:, None], successors].add(chances, **_IN_RANGE)
    xp.add.at(matrix, (rows[:, None], successors), chances)
    return matrix


# --- Lotteries ---
# Some axes move to one of only two neighbouring nodes. These products read only those nodes.


def _lotteries_pay(layout: Layout) -> bool:
    """Whether a chain has such axes, and is too large for matrix products to be as quick."""
    plain = not layout.mesh and not any(layout.given)
    return plain and bool(layout.lotteries) and layout.n_states > thresholds.DENSE


def _lottery_expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`."""
    shape = layout.shape
    lotteries = layout.lotteries
    others = [k for k in range(len(shape)) if k not in lotteries]
    width = math.prod(shape[k] for k in others)
    rows = [factor.reshape(-1, factor.shape[-1]) for factor in factors]
    # The values, indexed by the node on the lotteries' axes, the node on the other axes, and the column.
    table = values.reshape(*shape, -1).transpose(*lotteries, *others, len(shape))
    table = table.reshape(layout.n_states // width, width, -1)
    # The lower of each row's two nodes is its first with any mass, unless that is the last node.
    lower = {k: jnp.minimum((rows[k] > 0).argmax(1), shape[k] - 2).astype(jnp.int32) for k in lotteries}

    def expectation(state: Array) -> Array:
        row_of = [ravel(unravel(state, shape), factor.shape[:-1]) for factor in factors]
        # The lotteries lead to the corners of one cell of their grid.
        corners = jnp.zeros(1, jnp.int32)
        weights = []
        for k in lotteries:
            pair = lower[k][row_of[k]] + jnp.arange(2, dtype=jnp.int32)
            corners = (corners[:, None] * shape[k] + pair[None]).reshape(-1)
            weights.append(rows[k][row_of[k], pair])
        weights += [rows[k][row_of[k]] for k in others]
        chances = _row_kron(weights)
        return (chances[:, None] * table[corners].reshape(len(chances), -1)).sum(0)

    reads_per_state = table[0].size * 2 ** len(lotteries)
    states_per_block = max(block // reads_per_state, 128)
    states = jnp.arange(layout.n_states, dtype=jnp.int32)
    return map_blocks(expectation, states, states_per_block).reshape(values.shape)


def _lottery_push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`mass @ P`, as the transpose of `_lottery_expect`. That is linear, so any point will do for its derivative."""
    _, transposed = jax.vjp(lambda values: _lottery_expect(layout, block, factors, values), mass)
    (moved,) = transposed(mass)
    return moved


# --- The order of the steps ---


# A dimension's label: ("now", dimension of `Layout.rows`), ("next", axis) or `_COLUMN`.
Label = tuple[str, int]
_COLUMN = ("column", 0)


def _joined(groups: list[list[Label]]) -> list[Label]:
    return [label for group in groups for label in group]


class _Step(NamedTuple):
    """One contraction.

    Attributes:
        axes: The axes whose factors are applied, and whose next indices are summed over.
        batch: The dimensions that those factors depend on, and that the tensor has already.
        new: The dimensions that they depend on, and that the tensor gains.
        carried: The tensor's other dimensions, which pass through.
    """

    axes: list[int]
    batch: list[Label]
    new: list[Label]
    carried: list[Label]

    @property
    def before(self) -> list[list[Label]]:
        return [self.batch, [("next", k) for k in self.axes], self.carried]

    @property
    def after(self) -> list[list[Label]]:
        return [self.batch, self.new, self.carried]


class _Plan:
    """The order of contraction for the factors that one device holds.

    It is greedy: each step is the one that leaves the smallest tensor.

    Attributes:
        now: The labels of the current state's dimensions.
        implied: The axes that only go up by one. Once `shifted`, their next index is their current one.
        next: The labels of the next indices.
        sizes: The length of the dimension with each label.
        parents: For each factor, the labels that it depends on.
        steps: The steps, in the order in which `expect` takes them.
        final: The tensor's labels after the last of them.
    """

    def __init__(self, layout: Layout, shapes: Sequence[tuple[int, ...]], columns: int) -> None:
        self._layout = layout
        rows = (layout.rows[0] // layout.devices, *layout.rows[1:])
        self.now = [("now", dim) for dim in range(len(rows))]
        self.implied = layout.implied(shapes)
        self.next = [self.now[k] if k in self.implied else ("next", k) for k in range(len(shapes))]
        self.sizes = dict(zip([*self.now, *self.next, _COLUMN], [*rows, *layout.shape, columns], strict=True))
        self.parents: list[list[Label]] = []
        for shape, given in zip(shapes, layout.given, strict=True):
            current = [label for label, size in zip(self.now, shape, strict=False) if size > 1]
            self.parents.append(current + [self.next[axis] for axis in given])
        self.steps: list[_Step] = []
        labels = [*self.next, _COLUMN]
        waiting = [k for k in range(len(shapes)) if k not in self.implied]
        while waiting:
            # A next index cannot be summed over while a waiting factor conditions on it.
            free = [k for k in waiting if not any(k in layout.given[other] for other in waiting)]
            options = []
            for k in free:
                same_parents = [j for j in free if self.parents[j] == self.parents[k]]
                options.append(self._step(same_parents, labels))
            step = min(options, key=self._cost)
            self.steps.append(step)
            labels = _joined(step.after)
            waiting = [k for k in waiting if k not in step.axes]
        self.final = labels

    def _cost(self, step: _Step) -> tuple[int, int]:
        """The size of the tensor after a step and then, to settle a tie, the number of matrix products in it."""
        return self.size(_joined(step.after)), self.size(step.batch)

    def _step(self, axes: list[int], labels: list[Label]) -> _Step:
        """The step that applies the factors of `axes`, which share their parents, to a tensor with these labels."""
        parents = self.parents[axes[0]]
        used = parents + [("next", k) for k in axes]
        return _Step(
            axes,
            batch=[label for label in parents if label in labels],
            new=[label for label in parents if label not in labels],
            carried=[label for label in labels if label not in used],
        )

    def size(self, labels: Sequence[Label]) -> int:
        return math.prod(self.sizes[label] for label in labels)

    def shifted(self, values: Array, shift: int) -> Array:
        """Values over the states, rolled along the implied axes."""
        if not self.implied:
            return values
        on_grid = values.reshape(*self._layout.shape, -1)
        return xp.roll(on_grid, (shift,) * len(self.implied), self.implied).reshape(values.shape)

    def _aligned(self, k: int, factor: Array) -> Array:
        """A factor that conditions on the next index of an implied axis, by the current index instead."""
        for place, axis in enumerate(self._layout.given[k], len(self.now)):
            factor = xp.roll(factor, -1, place) if axis in self.implied else factor
        return factor

    def arrange(self, tensor: Array, labels: list[Label], groups: list[list[Label]]) -> Array:
        """Reorder a tensor with dimensions `labels` into one dimension per group."""
        tensor = tensor.reshape([self.sizes[label] for label in labels])
        tensor = tensor.transpose([labels.index(label) for label in _joined(groups)])
        return tensor.reshape([self.size(group) for group in groups])

    def run(
        self, factors: Sequence[Array], tensor: Array, labels: list[Label], block: int, transpose: bool
    ) -> tuple[Array, list[Label]]:
        """The tensor and its labels after all the steps, or after their transposes in reverse."""
        steps = reversed(self.steps) if transpose else self.steps
        for step in steps:
            source, target = (step.after, step.before) if transpose else (step.before, step.after)
            own = [
                self.arrange(
                    self._aligned(k, factors[k]).astype(tensor.dtype, copy=False),
                    [*self.parents[k], ("next", k)],
                    [step.batch, step.new, [("next", k)]],
                )
                for k in step.axes
            ]
            tensor = _apply_factors(own, self.arrange(tensor, labels, source), block, transpose)
            labels = _joined(target)
        return tensor, labels


_plan = lru_cache(maxsize=256)(_Plan)


# --- The products ---


# The signature of `expect` and `push`.
Product = Callable[[Layout, int, tuple[Array, ...], Array], Array]


def _stays_on_host(layout: Layout, *_: Any) -> bool:
    """Whether a product runs in NumPy, as it does only if the chain is small and the caller is on the host already.

    A user's own products are repeated often, so they are worth compiling.
    """
    return xp.on_host and layout.suits_host


def _sharded(factors: Sequence[Array]) -> tuple[bool, ...]:
    """Whether each factor is split among the devices, as it is if it depends on the slabs."""
    return tuple(factor.shape[0] > 1 for factor in factors)


def _narrowly_if_possible(
    product: Product, layout: Layout, block: int, factors: tuple[Array, ...], operand: Array
) -> Array:
    """The product with factors cut to their `usual_reach` if they keep to it, which is about ten times quicker."""
    narrow = list(factors)
    gaps = []
    for k, reach in enumerate(layout.usual_reach):
        for axis in range(reach, len(layout.usual_reach)):
            size = factors[k].shape[axis]
            if size > 1:
                narrow[k] = lax.slice_in_dim(narrow[k], size // 2, size // 2 + 1, axis=axis)
                # A row's mean is linear in each axis, so one line through the middle shows any dependence.
                middle = [slice(None) if j == axis else n // 2 for j, n in enumerate(factors[k].shape[:-1])]
                line = lax.stop_gradient(factors[k][tuple(middle)])
                gaps.append(xp.abs(line[0] - line[-1]).max())
    whole = partial(product, replace(layout, usual_reach=()), block)
    if not gaps:
        return whole(factors, operand)
    keeps_to_it = xp.stack(gaps).max() < by_precision(factors[0], 1e-11, 2e-5)
    return lax.cond(keeps_to_it, partial(whole, tuple(narrow)), partial(whole, factors), operand)


@program("taking an expectation", static=2, host=_stays_on_host)
def expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`, for values of shape `(J, ...)`."""
    if layout.usual_reach and not xp.on_host:
        return _narrowly_if_possible(expect, layout, block, factors, values)
    dtype = xp.result_type(factors[0], values)
    columns = math.prod(values.shape[1:])
    if layout.sparse:
        result = _sparse_expect(layout, block, factors, values.astype(dtype).reshape(-1, columns))
        return result.reshape(values.shape)
    if _lotteries_pay(layout):
        return _lottery_expect(layout, block, factors, values.astype(dtype))

    def local(factors: tuple[Array, ...], values: Array) -> Array:
        plan = _plan(layout, tuple(factor.shape for factor in factors), columns)
        tensor, labels = plan.run(
            factors, plan.shifted(values, -1), [*plan.next, _COLUMN], block, transpose=False
        )
        # The tensor lacks any dimension that no factor depends on. The result is constant along those.
        wanted = [*plan.now, _COLUMN]
        tensor = plan.arrange(tensor, labels, [[label] if label in labels else [] for label in wanted])
        return xp.broadcast_to(tensor, [plan.sizes[label] for label in wanted]).reshape(-1, columns)

    result = layout.on_each_device(local, (_sharded(factors), False), True)(factors, values.astype(dtype))
    return layout.place(result, False)[: layout.n_states].reshape(values.shape)


@program("pushing a distribution forward", static=2, host=_stays_on_host)
def push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`mass @ P`, for mass over the states, with or without the padding."""
    if layout.usual_reach and not xp.on_host:
        return _narrowly_if_possible(push, layout, block, factors, mass)
    dtype = xp.result_type(factors[0], mass)
    if len(mass) == layout.n_states:
        mass = layout.pad(mass)
    mass = mass.astype(dtype)
    if layout.sparse:
        return _sparse_push(layout, block, factors, mass[:, None])[:, 0]
    if _lotteries_pay(layout):
        return _lottery_push(layout, block, factors, mass)

    def local(factors: tuple[Array, ...], mass: Array) -> Array:
        plan = _plan(layout, tuple(factor.shape for factor in factors), 1)
        # The mass is first summed over any dimension that no factor depends on.
        kept = [label for label in plan.now if label in plan.final] + [_COLUMN]
        ignored = [label for label in plan.now if label not in kept]
        tensor = plan.arrange(mass, [*plan.now, _COLUMN], [ignored, kept]).sum(0)
        tensor, labels = plan.run(factors, tensor, kept, block, transpose=True)
        moved = plan.shifted(plan.arrange(tensor, labels, [[*plan.next, _COLUMN]]), 1)
        return moved if layout.mesh is None else lax.psum(moved, layout.mesh.axis_names)

    return layout.on_each_device(local, (_sharded(factors), True), False)(factors, mass)


def push_columns(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`push` for each column of `(J, M)`. A sparse chain's blocks shrink with the number of columns."""
    if layout.sparse:
        block = block // mass.shape[1]
    return jax.vmap(lambda column: push(layout, block, factors, column), in_axes=1, out_axes=1)(mass)


def written_out(layout: Layout, factors: Sequence[Array]) -> list[Array]:
    """The factors, with each implied one as the matrix that it stands for."""
    written = list(factors)
    for k in layout.implied([factor.shape for factor in factors]):
        older = xp.roll(xp.eye(layout.shape[k], dtype=factors[k].dtype), 1, 1)
        written[k] = factors[k] * older.reshape(*factors[k].shape[:-1], -1)
    return written


@program(
    "building the matrix",
    static=1,
    host=lambda layout, _: layout.suits_host and layout.n_states <= thresholds.DENSE,
)
def dense(layout: Layout, factors: tuple[Array, ...]) -> Array:
    """The `(J, J)` matrix."""
    if layout.sparse:
        return _sparse_matrix(layout, factors)
    rank = len(layout.rows)
    axes = range(len(layout.shape))
    matrix = xp.ones((1,) * (rank + len(axes)), factors[0].dtype)
    for k, factor in enumerate(written_out(layout, factors)):
        # Each factor gets a dimension for every next index, in the order of the axes, so that they all broadcast.
        ahead = [*layout.given[k], k]
        in_order = [rank + ahead.index(axis) for axis in sorted(ahead)]
        missing = [rank + axis for axis in axes if axis not in ahead]
        matrix = matrix * xp.expand_dims(factor.transpose(*range(rank), *in_order), missing)
    matrix = xp.broadcast_to(matrix, layout.rows + layout.shape)
    return layout.place(matrix.reshape(-1, layout.n_states), False)[: layout.n_states]
