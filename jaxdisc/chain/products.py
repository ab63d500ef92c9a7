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
from jax import Array, lax

from jaxdisc.base import thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import by_precision
from jaxdisc.base.programs import program
from jaxdisc.chain import kernel, lotteries, sparse
from jaxdisc.chain.layout import Layout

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
            tensor = kernel.apply(own, self.arrange(tensor, labels, source), block, transpose)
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
        return sparse.expect(layout, block, factors, values.astype(dtype).reshape(-1, columns)).reshape(
            values.shape
        )
    if lotteries.pay(layout):
        return lotteries.expect(layout, block, factors, values.astype(dtype))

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
        return sparse.push(layout, block, factors, mass[:, None])[:, 0]
    if lotteries.pay(layout):
        return lotteries.push(layout, block, factors, mass)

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
        return sparse.dense(layout, factors)
    rank, axes = len(layout.rows), range(len(layout.shape))
    matrix = xp.ones((1,) * (rank + len(axes)), factors[0].dtype)
    for k, factor in enumerate(factors):
        ahead = [*layout.given[k], k]
        factor = factor.transpose(*range(rank), *(rank + ahead.index(axis) for axis in sorted(ahead)))
        matrix = matrix * xp.expand_dims(factor, [rank + axis for axis in axes if axis not in ahead])
    matrix = xp.broadcast_to(matrix, layout.rows + layout.shape)
    return layout.place(matrix.reshape(-1, layout.n_states), False)[: layout.n_states]
