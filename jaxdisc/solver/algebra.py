"""Algebra on the few multipliers of one row.

Vectors and matrices of multipliers are Python sequences of scalars. Under `vmap` each scalar becomes
one contiguous vector over the batch, which runs several times faster than arrays of shape `(rows, 2, 2)`.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.linalg import epsilon

Vector = tuple[Array, ...]


def inner(left: Iterable[Array], right: Iterable[Array]) -> Array:
    """The sum of products, term by term."""
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def entry(vector: Array, index: Array) -> Array:
    """`vector[index]`, for an index that is not negative."""
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def sums(arrays: Sequence[Array]) -> list[Array]:
    """The sums of several vectors, in a single pass over them."""
    zeros = (jnp.zeros((), arrays[0].dtype),) * len(arrays)
    return list(lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(add, a, b)), (0,)))


def maxima(arrays: Sequence[Array], floor: float = -math.inf) -> list[Array]:
    """The maxima of several vectors, in a single pass over them."""
    floors = (jnp.asarray(floor, arrays[0].dtype),) * len(arrays)
    return list(lax.reduce(tuple(arrays), floors, lambda a, b: tuple(map(lax.max, a, b)), (0,)))


def solve_semidefinite(
    lower: Sequence[Sequence[Array]], rhs: Sequence[Array], scale: Sequence[Array]
) -> Vector:
    """Solve a positive semidefinite system, given by its lower triangle, by an LDL' factorization.

    A pivot that is rounding noise beside `scale`, the size of its diagonal entry, is raised to that noise.
    """
    size, noise = len(rhs), 4 * epsilon(rhs[0])
    rows, x = [list(row) for row in lower], list(rhs)
    inverse_pivots = []
    for k in range(size):
        inverse_pivots.append(1 / jnp.maximum(rows[k][k], noise * (scale[k] + noise)))
        for i in range(k + 1, size):
            ratio = rows[i][k] * inverse_pivots[k]
            x[i] = x[i] - ratio * x[k]
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] - ratio * rows[j][k]
    for k in reversed(range(size)):
        for i in range(k + 1, size):
            x[k] = x[k] - rows[i][k] * x[i]
        x[k] = x[k] * inverse_pivots[k]
    return tuple(x)


def rough_log(x: Array) -> Array:
    """The logarithm of a positive number to within 0.07, read off its bits at a fraction of the cost.

    They are those of a float32, which every backend can read, so the result stays within -88 and 89.
    """
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    return bits.astype(x.dtype) * (math.log(2) / 2**23) - 127 * math.log(2)
