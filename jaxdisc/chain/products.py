"""`P @ v` and `d @ P` without `P`: contract the factors a few axes at a time.

The working tensor starts with one dimension per next index. Each step trades the next indices of some
factors for the current indices that they depend on. `push` runs the transposed steps in reverse.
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

# --- One step of a product: apply the factors that depend on the same axes, as blocked matrix products.
#
# Factors have shape `(batch, rows, n_k)`. Together they act like their row-wise Kronecker product, which
# is never formed whole: it is split in two, the left part goes into a matrix product, and the right part
# is applied to the result.


# Products do less per element than the solver does, so they take larger blocks.
_BLOCKS_PER_PRODUCT = 2


def row_kron(factors: Sequence[Array]) -> Array:
    """The Kronecker product along the last dimension."""
    if len(factors) == 1:
        return factors[0]
    left, right = row_kron(factors[: len(factors) // 2]), row_kron(factors[len(factors) // 2 :])
    product = left[..., :, None] * right[..., None, :]
    return product.reshape(*product.shape[:-2], -1)


def _cut(widths: Sequence[int], columns: int) -> tuple[int, int]:
    """How many factors go left, and the elements held per row, for the split that holds the fewest."""
    costs = [(math.prod(widths[:h]) + math.prod(widths[h:]) * columns, -h) for h in range(1, len(widths) + 1)]
    cost, cut = min(costs)
    return -cut, cost


def divisor(size: int, target: float) -> int:
    """The divisor of `size` nearest to `target`, in ratio."""
    small = [d for d in range(1, math.isqrt(size) + 1) if size % d == 0]
    return min(small + [size // d for d in small], key=lambda d: abs(math.log(d / target)))


def _forward(cut: int, factors: Sequence[Array], values: Array) -> Array:
    """Sum over the next indices: the factors before `cut` by a matrix product, and the rest entry by entry."""
    left = row_kron(factors[:cut])
    batch, rows, width = left.shape
    partial_sums = xp.matmul(left, values.reshape(batch, width, -1))
    if cut == len(factors):
        return partial_sums
    right = row_kron(factors[cut:])
    return (partial_sums.reshape(batch, rows, right.shape[-1], -1) * right[..., None]).sum(2)


def _backward(cut: int, factors: Sequence[Array], mass: Array) -> Array:
    batch, _, columns = mass.shape
    spread = row_kron([*factors[cut:], mass])
    moved = xp.matmul(row_kron(factors[:cut]).mT, spread)
    return moved.reshape(batch, -1, columns)


def _chunks(tree: Any, size: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), tree)


def _apply_factors(factors: Sequence[Array], operand: Array, block: int, transpose: bool) -> Array:
    """Map `(batch, prod n_k, columns)` to `(batch, rows, columns)`, or back with `transpose`."""
    batch, rows, _ = factors[0].shape
    columns = operand.shape[-1]
    widths = [factor.shape[-1] for factor in factors]
    cut, per_row = _cut(widths, columns)
    whole: Callable[..., Array] = partial(_backward if transpose else _forward, cut)
    # A matrix product needs a hundred or so rows to run at full speed.
    target = max(_BLOCKS_PER_PRODUCT * block / per_row, 128)
    if len(factors) == 1 or batch * rows <= 2 * target:
        return whole(factors, operand)
    whole = whole if xp.on_host else jax.checkpoint(whole, prevent_cse=False)
    if rows <= 2 * target:
        result = loops.each(
            lambda job: whole(*job), _chunks((factors, operand), divisor(batch, target / rows))
        )
        return result.reshape(batch, -1, columns)

    # Every block of rows passes over the whole operand, so these blocks are larger still.
    size = divisor(rows, 4 * target)

    def one_batch(job: tuple[Sequence[Array], Array]) -> Array:
        parts = [part[:, None] for part in _chunks(list(job[0]), size)]
        if not transpose:
            return loops.each(lambda part: whole(part, job[1][None]), parts).reshape(rows, columns)
        start = xp.zeros((math.prod(widths), columns), operand.dtype)
        jobs = (parts, _chunks(job[1], size)[:, None])
        return loops.scan(lambda total, part: (total + whole(*part)[0], None), start, jobs)[0]

    return loops.each(one_batch, (factors, operand))


# --- Products with a chain that lists each row's successors. Its factors are `(probabilities, successors)`.


_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _blocks(arrays: tuple[Array, ...], block: int, columns: int) -> list[Array]:
    """Arrays over the rows, cut into equal blocks. Only if no size near the target divides them are they padded."""
    count, width = arrays[0].shape
    target = min(max(block // max(width * columns, 1), 8), count)
    size = divisor(count, target)
    if not target / 4 <= size <= 4 * target:
        size = target
        arrays = tuple(xp.pad(x, ((0, -count % size), (0, 0))) for x in arrays)
    return [x.reshape(len(x) // size, size, x.shape[1]) for x in arrays]


def _forgetful(step: Callable[..., Any]) -> Callable[..., Any]:
    """A step whose intermediates reverse mode does not keep, since each is as large as a block times the columns."""
    return step if xp.on_host else jax.checkpoint(step, prevent_cse=False)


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
            ahead = values[part[1]] if xp.on_host else values.at[part[1]].get(**_IN_RANGE)
            return (part[0].astype(values.dtype)[..., None] * ahead).sum(1)

        found = loops.each(_forgetful(rows), _blocks(factors, block, values.shape[1]))
        return found.reshape(-1, values.shape[1])[: len(factors[0])]

    return layout.place(layout.on_each_device(local, (True, False), True)(factors, values), False)[
        : len(values)
    ]


def _sparse_push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`P.T @ mass`, for mass of shape `(rows, M)`, padding included."""

    def rows(total: Array, part: list[Array]) -> tuple[Array, None]:
        return _added(total, part[1], part[0].astype(total.dtype)[..., None] * part[2][:, None]), None

    def local(factors: tuple[Array, ...], mass: Array) -> Array:
        start = xp.zeros((layout.n_states, mass.shape[1]), mass.dtype)
        moved = loops.scan(_forgetful(rows), start, _blocks((*factors, mass), block, mass.shape[1]))[0]
        return moved if layout.mesh is None else lax.psum(moved, layout.mesh.axis_names)

    return layout.on_each_device(local, (True, True), False)(factors, mass)


def _sparse_matrix(layout: Layout, factors: tuple[Array, ...]) -> Array:
    """The `(J, J)` matrix."""
    chances, successors = map(layout.gather, factors)
    matrix, rows = xp.zeros((layout.n_states,) * 2, chances.dtype), xp.arange(len(chances), dtype=xp.int32)
    if not xp.on_host:
        return matrix.at[rows[:, None], successors].add(chances, **_IN_RANGE)
    xp.add.at(matrix, (rows[:, None], successors), chances)
    return matrix


# --- Products with a chain some of whose axes move to one of two neighbouring nodes. They read only those nodes.


def _lotteries_pay(layout: Layout) -> bool:
    """Whether a chain has such axes, and is too large for matrix products to be as quick."""
    plain = not layout.mesh and not any(layout.given)
    return plain and bool(layout.lotteries) and layout.n_states > thresholds.DENSE


def _lottery_expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`."""
    shape, sparse = layout.shape, layout.lotteries
    others = [k for k in range(len(shape)) if k not in sparse]
    width, rows = math.prod(shape[k] for k in others), [x.reshape(-1, x.shape[-1]) for x in factors]
    table = values.reshape(*shape, -1).transpose(*sparse, *others, len(shape))
    table = table.reshape(layout.n_states // width, width, -1)
    lower = {k: jnp.minimum((rows[k] > 0).argmax(1), shape[k] - 2).astype(jnp.int32) for k in sparse}

    def of(state: Array) -> Array:
        at = [ravel(unravel(state, shape), x.shape[:-1]) for x in factors]
        corners, weights = jnp.zeros(1, jnp.int32), []
        for k in sparse:
            pair = lower[k][at[k]] + jnp.arange(2, dtype=jnp.int32)
            corners = (corners[:, None] * shape[k] + pair[None]).reshape(-1)
            weights.append(rows[k][at[k], pair])
        chances = row_kron([*weights, *(rows[k][at[k]] for k in others)])
        return (chances[:, None] * table[corners].reshape(len(chances), -1)).sum(0)

    count = max(block // (table[0].size << len(sparse)), 128)
    return map_blocks(of, jnp.arange(layout.n_states, dtype=jnp.int32), count).reshape(values.shape)


def _lottery_push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`mass @ P`."""
    return jax.vjp(lambda values: _lottery_expect(layout, block, factors, values), mass)[1](mass)[0]


# --- `P @ v` and `d @ P` without `P`: contract the factors a few axes at a time.


# A dimension's label: ("now", dimension of `Layout.rows`), ("next", axis) or `_COLUMN`.
Label = tuple[str, int]
_COLUMN = ("column", 0)
Product = Callable[[Layout, int, tuple[Array, ...], Array], Array]


def _joined(groups: list[list[Label]]) -> list[Label]:
    return [label for group in groups for label in group]


class _Step(NamedTuple):
    """One contraction. The factors of `axes` depend on `batch`, which the tensor has, and on `new`, which it gains."""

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
    """The order of contraction for the factors that one device holds."""

    def __init__(self, layout: Layout, shapes: Sequence[tuple[int, ...]], columns: int) -> None:
        rows = (layout.rows[0] // layout.devices, *layout.rows[1:])
        self.now = [("now", dim) for dim in range(len(rows))]
        self.next = [("next", k) for k in range(len(shapes))]
        self.sizes = dict(zip([*self.now, *self.next, _COLUMN], [*rows, *layout.shape, columns], strict=True))
        self.parents = [
            [label for label, size in zip(self.now, shape, strict=False) if size > 1]
            + [("next", g) for g in given]
            for shape, given in zip(shapes, layout.given, strict=True)
        ]
        self.steps: list[_Step] = []
        labels, waiting = [*self.next, _COLUMN], list(range(len(shapes)))
        while waiting:
            free = [k for k in waiting if not any(k in layout.given[other] for other in waiting)]
            options = [
                self._step([j for j in free if self.parents[j] == self.parents[k]], labels) for k in free
            ]
            step = min(
                options, key=lambda step: (math.prod(map(self.size, step.after)), self.size(step.batch))
            )
            self.steps.append(step)
            labels, waiting = _joined(step.after), [k for k in waiting if k not in step.axes]
        self.final = labels

    def _step(self, axes: list[int], labels: list[Label]) -> _Step:
        parents = self.parents[axes[0]]
        used = parents + [("next", k) for k in axes]
        return _Step(
            axes,
            [label for label in parents if label in labels],
            [label for label in parents if label not in labels],
            [label for label in labels if label not in used],
        )

    def size(self, labels: Sequence[Label]) -> int:
        return math.prod(self.sizes[label] for label in labels)

    def arrange(self, tensor: Array, labels: list[Label], groups: list[list[Label]]) -> Array:
        """Reorder a tensor with dimensions `labels` into one dimension per group."""
        tensor = tensor.reshape([self.sizes[label] for label in labels])
        tensor = tensor.transpose([labels.index(label) for label in _joined(groups)])
        return tensor.reshape([self.size(group) for group in groups])

    def run(
        self, factors: Sequence[Array], tensor: Array, labels: list[Label], block: int, transpose: bool
    ) -> tuple[Array, list[Label]]:
        for step in reversed(self.steps) if transpose else self.steps:
            source, target = (step.after, step.before) if transpose else (step.before, step.after)
            own = [
                self.arrange(
                    factors[k].astype(tensor.dtype, copy=False),
                    [*self.parents[k], ("next", k)],
                    [step.batch, step.new, [("next", k)]],
                )
                for k in step.axes
            ]
            tensor = _apply_factors(own, self.arrange(tensor, labels, source), block, transpose)
            labels = _joined(target)
        return tensor, labels


_plan = lru_cache(maxsize=256)(_Plan)


def _stays(layout: Layout, *_: Any) -> bool:
    """A product runs on the host only for a caller that is there. Users repeat theirs often, so those are compiled."""
    return xp.on_host and layout.suits_host


def _sharded(factors: Sequence[Array]) -> tuple[bool, ...]:
    return tuple(factor.shape[0] > 1 for factor in factors)


def _narrowly_if_possible(
    product: Product, layout: Layout, block: int, factors: tuple[Array, ...], operand: Array
) -> Array:
    """The product with factors cut to their `usual_reach` if they keep to it, which is about ten times quicker."""
    narrow, gaps = list(factors), []
    for k, reach in enumerate(layout.usual_reach):
        for axis in range(reach, len(layout.usual_reach)):
            if (size := factors[k].shape[axis]) > 1:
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


@program("taking an expectation", static=2, host=_stays)
def expect(layout: Layout, block: int, factors: tuple[Array, ...], values: Array) -> Array:
    """`P @ values`, for values of shape `(J, ...)`."""
    if layout.usual_reach and not xp.on_host:
        return _narrowly_if_possible(expect, layout, block, factors, values)
    dtype = xp.result_type(factors[0], values)
    columns = math.prod(values.shape[1:])
    if layout.sparse:
        return _sparse_expect(layout, block, factors, values.astype(dtype).reshape(-1, columns)).reshape(
            values.shape
        )
    if _lotteries_pay(layout):
        return _lottery_expect(layout, block, factors, values.astype(dtype))

    def local(factors: tuple[Array, ...], values: Array) -> Array:
        plan = _plan(layout, tuple(factor.shape for factor in factors), columns)
        tensor, labels = plan.run(factors, values, [*plan.next, _COLUMN], block, False)
        wanted = [*plan.now, _COLUMN]
        tensor = plan.arrange(tensor, labels, [[label] if label in labels else [] for label in wanted])
        return xp.broadcast_to(tensor, [plan.sizes[label] for label in wanted]).reshape(-1, columns)

    result = layout.on_each_device(local, (_sharded(factors), False), True)(factors, values.astype(dtype))
    return layout.place(result, False)[: layout.n_states].reshape(values.shape)


@program("pushing a distribution forward", static=2, host=_stays)
def push(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`mass @ P`, for mass over the states, with or without the padding."""
    if layout.usual_reach and not xp.on_host:
        return _narrowly_if_possible(push, layout, block, factors, mass)
    dtype = xp.result_type(factors[0], mass)
    mass = (layout.pad(mass) if len(mass) == layout.n_states else mass).astype(dtype)
    if layout.sparse:
        return _sparse_push(layout, block, factors, mass[:, None])[:, 0]
    if _lotteries_pay(layout):
        return _lottery_push(layout, block, factors, mass)

    def local(factors: tuple[Array, ...], mass: Array) -> Array:
        plan = _plan(layout, tuple(factor.shape for factor in factors), 1)
        kept = [label for label in plan.now if label in plan.final] + [_COLUMN]
        ignored = [label for label in plan.now if label not in kept]
        tensor = plan.arrange(mass, [*plan.now, _COLUMN], [ignored, kept]).sum(0)
        tensor, labels = plan.run(factors, tensor, kept, block, True)
        moved = plan.arrange(tensor, labels, [[*plan.next, _COLUMN]])
        return moved if layout.mesh is None else lax.psum(moved, layout.mesh.axis_names)

    return layout.on_each_device(local, (_sharded(factors), True), False)(factors, mass)


def push_columns(layout: Layout, block: int, factors: tuple[Array, ...], mass: Array) -> Array:
    """`push` for each column of `(J, M)`. A sparse chain's blocks shrink with the number of columns."""
    block = block // mass.shape[1] if layout.sparse else block
    return jax.vmap(lambda column: push(layout, block, factors, column), 1, 1)(mass)


@program(
    "building the matrix",
    static=1,
    host=lambda layout, _: layout.suits_host and layout.n_states <= thresholds.DENSE,
)
def dense(layout: Layout, factors: tuple[Array, ...]) -> Array:
    """The `(J, J)` matrix."""
    if layout.sparse:
        return _sparse_matrix(layout, factors)
    rank, axes = len(layout.rows), range(len(layout.shape))
    matrix = xp.ones((1,) * (rank + len(axes)), factors[0].dtype)
    for k, factor in enumerate(factors):
        ahead = [*layout.given[k], k]
        factor = factor.transpose(*range(rank), *(rank + ahead.index(axis) for axis in sorted(ahead)))
        matrix = matrix * xp.expand_dims(factor, [rank + axis for axis in axes if axis not in ahead])
    matrix = xp.broadcast_to(matrix, layout.rows + layout.shape)
    return layout.place(matrix.reshape(-1, layout.n_states), False)[: layout.n_states]
