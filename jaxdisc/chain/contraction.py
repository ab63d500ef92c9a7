"""The order in which a product contracts a chain's factors, and one step of it.

The working tensor starts with one dimension per next index. Each step trades the next indices of some
factors for the current indices that they depend on. `push` runs the transposed steps in reverse.

For example, with two axes of which the first moves by itself,

    (P @ v)[a, b] = sum over b' of p_2(b' | a, b) * (sum over a' of p_1(a' | a) * v[a', b']),

and neither sum needs an array with as many entries as `P`. Start at `Plan`, in the second section.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.storage import forgetful, nearest_divisor

# --- One step of a product ---
# A step applies the factors that depend on the same axes, as blocked matrix products.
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
    half = len(factors) // 2
    left, right = row_kron(factors[:half]), row_kron(factors[half:])
    product = left[..., :, None] * right[..., None, :]
    return product.reshape(*product.shape[:-2], -1)


def _best_cut(widths: Sequence[int], columns: int) -> tuple[int, int]:
    """How many factors go left, and the elements held per row, for the split that holds the fewest."""

    def held(cut: int) -> int:
        return math.prod(widths[:cut]) + math.prod(widths[cut:]) * columns

    # Counting down settles a tie in favour of more factors on the left.
    best = min(range(len(widths), 0, -1), key=held)
    return best, held(best)


def _forward(cut: int, factors: Sequence[Array], values: Array) -> Array:
    """Sum over the next indices: the factors before `cut` by a matrix product, and the rest entry by entry."""
    left = row_kron(factors[:cut])
    batch, rows, width = left.shape
    partial_sums = xp.matmul(left, values.reshape(batch, width, -1))
    if cut == len(factors):
        return partial_sums
    right = row_kron(factors[cut:])
    partial_sums = partial_sums.reshape(batch, rows, right.shape[-1], -1)
    return (partial_sums * right[..., None]).sum(2)


def _backward(cut: int, factors: Sequence[Array], mass: Array) -> Array:
    """The transpose of `_forward`: spread each row's mass over the next indices."""
    batch, _, columns = mass.shape
    spread = row_kron([*factors[cut:], mass])
    moved = xp.matmul(row_kron(factors[:cut]).mT, spread)
    return moved.reshape(batch, -1, columns)


def _chunks(tree: object, size: int) -> Any:
    """The arrays of a pytree, with their first dimension cut into chunks of `size`."""
    return jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), tree)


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
    whole = forgetful(whole)
    if rows <= 2 * target:
        # A block holds all the rows of several members of the batch.
        members = nearest_divisor(batch, target / rows)
        result = loops.each(lambda job: whole(*job), _chunks((factors, operand), members))
        return result.reshape(batch, -1, columns)

    # Every block of rows passes over the whole operand, so these blocks are larger still.
    size = nearest_divisor(rows, 4 * target)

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


# --- The order of the steps ---


# A dimension's label: ("now", dimension of `Layout.rows`), ("next", axis) or `COLUMN`.
Label = tuple[str, int]
COLUMN = ("column", 0)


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


class Plan:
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
        self.sizes = dict(zip([*self.now, *self.next, COLUMN], [*rows, *layout.shape, columns], strict=True))
        self.parents: list[list[Label]] = []
        for shape, given in zip(shapes, layout.given, strict=True):
            current = [label for label, size in zip(self.now, shape, strict=False) if size > 1]
            self.parents.append(current + [self.next[axis] for axis in given])
        self.steps: list[_Step] = []
        labels = [*self.next, COLUMN]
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


plan_for = lru_cache(maxsize=256)(Plan)
