"""The storage of a chain that lists each row's successors, as a cloud does.

Its factors are `(probabilities, successors)`, both of shape `(rows, k)`. A successor that is listed twice gets the sum.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base import loops, thresholds
from jaxdisc.base.arrays import xp
from jaxdisc.base.limits import format_bytes, limits
from jaxdisc.base.types import DType
from jaxdisc.chain.layout import Layout
from jaxdisc.chain.storage import Factors, Listed, Storage, forgetful, nearest_divisor

# The successors are known to be valid indices, so JAX need not check them.
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _blocks(arrays: tuple[Array, ...], block: int, columns: int) -> list[Array]:
    """Arrays over the rows, cut into equal blocks. Only if no size near the target divides them are they padded."""
    count, width = arrays[0].shape
    target = min(max(block // max(width * columns, 1), 8), count)
    size = nearest_divisor(count, target)
    if not target / 4 <= size <= 4 * target:
        size = target
        arrays = tuple(xp.pad(x, ((0, -count % size), (0, 0))) for x in arrays)
    return [x.reshape(len(x) // size, size, x.shape[1]) for x in arrays]


def _added(total: Array, index: Array, values: Array) -> Array:
    """`total` with `values` added at `index`. Repeats add up."""
    if not xp.on_host:
        return total.at[index].add(values, **_IN_RANGE)
    return total + xp.bincount(index.ravel(), values.ravel(), len(total)).astype(total.dtype)


def _checked_layout(size: int, width: int, dtype: DType) -> Layout:
    """The layout of a sparse chain with `width` successors in a row, if there is room for it."""
    # Each successor takes a probability and an index of four bytes.
    needed = size * width * (dtype.itemsize + 4)
    if needed > limits.chain_bytes:
        raise ValueError(
            f"The joint chain would list {width:,} successors for each of {size:,} states, which takes "
            f"{format_bytes(needed)}, past the limit of {format_bytes(limits.chain_bytes)}. Join smaller chains, or "
            "raise jd.limits.chain_bytes."
        )
    return Layout((size,), ((),), sparse=True)


class Sparse(Storage):
    """Rows that list their successors."""

    has_axes = False

    @classmethod
    def joint(cls, parts: Sequence[Storage], dtype: DType) -> "Sparse":
        """The product of independent chains, which lists every combination of their successors."""
        size, width = math.prod(x.layout.n_states for x in parts), math.prod(x.width for x in parts)
        layout = _checked_layout(size, width, dtype)
        chances = jnp.ones((1, 1), dtype)
        successors = jnp.zeros((1, 1), jnp.int32)
        for own in (part.listed() for part in parts):
            chances = jnp.kron(chances, own.chances.astype(dtype))
            # The joint index of each pair of successors, in the order of the Kronecker product.
            successors = successors[:, None, :, None] * len(own.chances) + own.successors[None, :, None]
            successors = successors.reshape(chances.shape)
        return cls(layout, (chances, successors))

    @property
    def width(self) -> int:
        return self.factors[0].shape[-1]

    def expect(self, block: int, values: Array) -> Array:
        def local(factors: Factors, values: Array) -> Array:
            def rows(part: list[Array]) -> Array:
                chances, successors = part
                ahead = values[successors] if xp.on_host else values.at[successors].get(**_IN_RANGE)
                return (chances.astype(values.dtype)[..., None] * ahead).sum(1)

            found = loops.each(forgetful(rows), _blocks(factors, block, values.shape[1]))
            return found.reshape(-1, values.shape[1])[: len(factors[0])]

        result = self.layout.on_each_device(local, (True, False), True)(self.factors, values)
        return self.layout.place(result, False)[: len(values)]

    def push(self, block: int, mass: Array) -> Array:
        layout = self.layout

        def rows(total: Array, part: list[Array]) -> tuple[Array, None]:
            chances, successors, own_mass = part
            return _added(total, successors, chances.astype(total.dtype) * own_mass), None

        def local(factors: Factors, mass: Array) -> Array:
            start = xp.zeros(layout.n_states, mass.dtype)
            moved, _ = loops.scan(forgetful(rows), start, _blocks((*factors, mass[:, None]), block, 1))
            return moved if layout.mesh is None else lax.psum(moved, layout.mesh.axis_names)

        return layout.on_each_device(local, (True, True), False)(self.factors, mass)

    def block_per_column(self, block: int, columns: int) -> int:
        return block // columns

    def dense(self) -> Array:
        chances, successors = self.listed()
        matrix = xp.zeros((len(chances), len(chances)), chances.dtype)
        rows = xp.arange(len(chances), dtype=xp.int32)
        if not xp.on_host:
            return matrix.at[rows[:, None], successors].add(chances, **_IN_RANGE)
        xp.add.at(matrix, (rows[:, None], successors), chances)
        return matrix

    def listed(self) -> Listed:
        return Listed(*map(self.layout.gather, self.factors))

    def sample(self, state: Array, pick: Callable[[int, Array], Array]) -> Array:
        return self.factors[1][state, pick(0, state)]

    def followed_by(self, chances: Array) -> Storage:
        # Each successor splits into one for each value. The rows repeat, since today's value does not matter.
        size, count = chances.shape
        layout = _checked_layout(size * count, self.width * count, chances.dtype)
        own = self.listed()
        successors = own.successors[..., None] * count + jnp.arange(count, dtype=jnp.int32)[None, None]
        factors = (own.chances[..., None] * chances[own.successors], successors)
        return Sparse(layout, tuple(factor.reshape(size, -1).repeat(count, 0) for factor in factors))

    def saved(self) -> tuple[int, dict[str, Array]]:
        return 3, dict(zip(("factor_0", "successors"), self.listed(), strict=True))

    def exported(self) -> Listed | None:
        return self.listed() if self.layout.n_states > thresholds.DENSE else None

    def summary(self) -> list[str]:
        return [f"{self.width:,} successors each"]
