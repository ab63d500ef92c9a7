"""One step of a product: apply the factors that depend on the same axes, as blocked matrix products.

Factors have shape `(batch, rows, n_k)`. Together they act like their row-wise Kronecker product, which
is never formed whole: it is split in two, the left part goes into a matrix product, and the right part
is applied to the result.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxdisc.base import loops
from jaxdisc.base.arrays import xp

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


def apply(factors: Sequence[Array], operand: Array, block: int, transpose: bool) -> Array:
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
