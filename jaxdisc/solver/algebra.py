"""Algebra on the few multipliers of one row.

Vectors and matrices of multipliers are Python sequences of scalars. Under `vmap` each scalar becomes
one contiguous vector over the batch, which runs several times faster than arrays of shape `(rows, 2, 2)`.

The host has no `vmap`. There the same functions take a batch as a last axis, so that an array over a row's nodes has
the shape `(n, rows)`, and a row's scalar the shape `(rows,)`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add

import jax.numpy as jnp
from jax import Array, lax

from jaxdisc.base.arrays import xp
from jaxdisc.base.linalg import epsilon, read

Vector = tuple[Array, ...]


def inner(left: Iterable[Array], right: Iterable[Array]) -> Array:
    """The sum of products, term by term."""
    return reduce(add, (a * b for a, b in zip(left, right, strict=True)))


def entry(vector: Array, index: Array) -> Array:
    """`vector[index]`, for an index that is not negative."""
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def node_index(z: Array) -> Array:
    """The index of each of a row's nodes."""
    index = xp.arange(len(z), dtype=xp.int32)
    return index[:, None] if xp.on_host else index


def at_nodes(values: Array, indices: Sequence[Array]) -> Array:
    """A row's values at several nodes, whose indices are in range."""
    index = xp.stack(indices)
    return xp.take_along_axis(values, index, 0) if xp.on_host else read(values, index)


def _reduce(arrays: Sequence[Array], start: float, combine: Callable[[Array, Array], Array]) -> list[Array]:
    """Reduce each of several arrays along its first axis.

    A CPU is three times quicker in a single pass over them all. On a GPU each vector of such a pass takes a sixth of a
    kernel's shared memory, so there they are reduced apart, and the compiler joins as many as fit.
    """
    first = jnp.asarray(start, arrays[0].dtype)

    def combine_each(left: Vector, right: Vector) -> Vector:
        return tuple(map(combine, left, right))

    def together(*vectors: Array) -> list[Array]:
        return list(lax.reduce(vectors, (first,) * len(vectors), combine_each, (0,)))

    def apart(*vectors: Array) -> list[Array]:
        return [lax.reduce(x, first, combine, (0,)) for x in vectors]

    if len(arrays) <= 2:
        return together(*arrays)
    return lax.platform_dependent(*arrays, cpu=together, default=apart)


def sums(arrays: Sequence[Array]) -> list[Array]:
    """The sums of several vectors."""
    return [x.sum(0) for x in arrays] if xp.on_host else _reduce(arrays, 0, lax.add)


def maxima(arrays: Sequence[Array], floor: float = -math.inf) -> list[Array]:
    """The maxima of several vectors."""
    return [x.max(0) for x in arrays] if xp.on_host else _reduce(arrays, floor, lax.max)


def solve_semidefinite(
    lower: Sequence[Sequence[Array]], rhs: Sequence[Array], scale: Sequence[Array]
) -> Vector:
    """Solve a positive semidefinite system, given by its lower triangle, by an LDL' factorization.

    `scale` holds the size of each diagonal entry. A pivot that is only rounding noise beside it is raised to the level
    of that noise, so a singular system has a large but finite solution.
    """
    size = len(rhs)
    noise = 4 * epsilon(rhs[0])
    rows = [list(row) for row in lower]
    x = list(rhs)

    # Eliminate below each pivot.
    inverse_pivots = []
    for k in range(size):
        least_pivot = noise * (scale[k] + noise)
        inverse_pivots.append(1 / jnp.maximum(rows[k][k], least_pivot))
        for i in range(k + 1, size):
            ratio = rows[i][k] * inverse_pivots[k]
            x[i] = x[i] - ratio * x[k]
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] - ratio * rows[j][k]

    # Substitute backward.
    for k in reversed(range(size)):
        for i in range(k + 1, size):
            x[k] = x[k] - rows[i][k] * x[i]
        x[k] = x[k] * inverse_pivots[k]
    return tuple(x)
